"""Whole sites that work without the milter, and what the manual has each do to add it."""

import itertools
import shutil
import signal
import smtplib
from contextlib import ExitStack
from email.utils import formatdate

from tests.support.mail import as_bytes
from tests.support.process import ROOT, need, snippet, wait_for
from tests.support.site import Site
from tests.support.stock import DOMAIN, OUTSIDE, StockDovecot, StockPostfix, append, edit
from tests.support.stock_scanners import StockAmavis, StockRspamd, StockSpamassMilter, StockSpamd

OWN_SIEVE = """\
require ["fileinto", "mailbox"];
if anyof (header :is "X-Spam-Flag" "YES", header :is "X-Spam" "Yes") { fileinto :create "Junk"; stop; }
"""
OWN_HEADER_CHECKS = r"""
/^Content-(Type|Disposition):.*name="?[^"]*\.exe/ REJECT No programs, please
/^Subject: Forbidden/ REJECT Not that subject
"""
_numbers = itertools.count()


class Letter:
    """A message on which the stock rules find next to nothing."""

    def __init__(self, text="", sender=None, to=("bo",), subject="Minutes of the meeting", extra=()):
        number = next(_numbers)
        self.sender, self.users = sender or f"writer{number}@example.com", to
        self.recipients = [f"{user}@{DOMAIN}" for user in to]
        self.id = f"<letter.{number}@{self.sender.partition('@')[2]}>"
        headers = {
            "From": f"Ann Writer <{self.sender}>",
            "To": ", ".join(self.recipients),
            "Subject": subject,
            "Date": formatdate(),
            "Message-ID": self.id,
            "MIME-Version": "1.0",
            "Content-Type": "text/plain; charset=us-ascii",
        }
        body = f"Hello,\n\nhere is what we agreed on.\n{text}\n"
        self.raw = as_bytes({**headers, **dict(extra)}.items(), body)

    @classmethod
    def with_attachment(cls, content_type, content, **options):
        parts = (
            f"--cut\nContent-Type: text/plain\n\nSee this.\n--cut\nContent-Type: {content_type}\n\n{content}\n--cut--"
        )
        return cls(parts, extra=[("Content-Type", 'multipart/mixed; boundary="cut"')], **options)


class Layout(ExitStack):
    """`start` gives the site as it was; `add_milter` follows the recipe.

    `postfix` delivers to `dovecot`. Outside mail enters at `entrance`, which is the same but behind a gateway.
    With `dns`, a name server on loopback, the scanner checks DKIM and DMARC there.
    """

    def __init__(self, folder, dns=None):
        super().__init__()
        folder.mkdir()
        self.folder, self.dns = folder, dns
        self.site = self.enter_context(Site(folder / "awl"))
        self.site.configure(awl={"origin": "trusted"})
        self.ports = {"8894": self.site.guard_port, "8895": self.site.port}
        self.check_options = []

    def start(self):
        self.postfix = self.entrance = StockPostfix(self.folder / "postfix")
        self.dovecot = StockDovecot(self.folder / "dovecot")
        self.postfix.deliver_to(self.dovecot)
        self.dovecot.file_by(OWN_SIEVE)
        self.add_scanner()
        (self.entrance.etc / "header_checks").write_text(OWN_HEADER_CHECKS)
        self.entrance.merge_main(f"header_checks = regexp:{self.entrance.etc}/header_checks")
        for server in dict.fromkeys([self.entrance, self.postfix, self.dovecot]):
            self.enter_context(server)
        return self

    def add_scanner(self):
        raise NotImplementedError

    def merge_snippets(self):
        raise NotImplementedError

    def add_milter(self):
        self.merge_snippets()
        self.dovecot.file_by(snippet("dovecot/junk.sieve", {}))
        self.guard, self.serve = self.site.start("guard"), self.site.start()
        for postfix in {self.entrance, self.postfix}:
            postfix.restart()

    def add_header_checks(self):
        """The optional table, where outside mail enters. It takes effect at a restart."""
        shutil.copy(ROOT / "conf/postfix/awl-milter.header_checks", self.entrance.etc)
        names = {"\nsmtp inet": f"\n{self.entrance.smtp_service} inet", "/etc/postfix": self.entrance.etc}
        self.entrance.merge_master(snippet("postfix/header_checks.master.cf", names))

    def check(self, status=0):
        return self.site.run("check", "--postfix-config", self.postfix.etc, *self.check_options, status=status).out

    def __exit__(self, *details):
        for process in (getattr(self, name, None) for name in ("guard", "serve")):
            if process:
                process.stop(signal.SIGKILL)  # libmilter takes seconds over a TERM
        return super().__exit__(*details)

    def delivered(self, letter, user=None):
        """Its folder and the message."""
        return wait_for(
            lambda: self.dovecot.find(user or letter.users[0], letter.id),
            lambda: f"delivery: {self.postfix.log[-3000:]}{self.dovecot.log[-1000:]}",
        )

    def send(self, letter, client=OUTSIDE):
        """Where it ends: a folder for each recipient, or the code of a refusal."""
        try:
            self.entrance.receive(letter.raw, letter.sender, letter.recipients, client)
        except smtplib.SMTPDataError as error:
            return str(error.smtp_code)
        return " ".join(self.delivered(letter, user)[0] for user in letter.users)

    def send_and_requeue(self, letter):
        """Its mailbox is out of order at first. Once that is mended, the admin runs postsuper -r."""
        home = self.dovecot.homes / letter.users[0]
        shutil.rmtree(home, ignore_errors=True)
        home.mkdir(mode=0o700)
        self.entrance.receive(letter.raw, letter.sender, letter.recipients)
        requeue = self.postfix.requeue_deferred()
        home.rmdir()
        requeue()
        return self.delivered(letter)[0]

    def send_locally(self, letter):
        self.postfix.sendmail(letter.raw, letter.sender, letter.recipients)
        return self.delivered(letter)[0]


class MilterLayout(Layout):
    def put_around_the_scanner(self, postfix):
        postfix.merge_main(snippet("postfix/main.cf", {**self.ports, "11332": self.scanner.port}))

    def start_spamass_milter(self):
        self.spamd = self.enter_context(StockSpamd(self.folder / "spamd", self.dns))
        self.scanner = self.enter_context(StockSpamassMilter(self.folder / "spamass", self.spamd))


class RspamdLayout(MilterLayout):
    def add_scanner(self):
        self.scanner = self.enter_context(StockRspamd(self.folder / "rspamd", self.dns))
        self.postfix.merge_main(f"smtpd_milters = inet:127.0.0.1:{self.scanner.port}")
        self.check_options = ["--rspamd-config", self.scanner.etc]

    def merge_snippets(self):
        self.put_around_the_scanner(self.postfix)
        shutil.copy(ROOT / "conf/rspamd/milter_headers.conf", self.scanner.local)
        self.scanner.restart()


class SpamassMilterLayout(MilterLayout):
    def add_scanner(self):
        self.start_spamass_milter()
        self.postfix.merge_main(f"smtpd_milters = inet:127.0.0.1:{self.scanner.port}")
        self.check_options = ["--spamassassin-config", self.spamd.etc]

    def merge_snippets(self):
        self.put_around_the_scanner(self.postfix)


class AmavisLayout(Layout):
    def add_scanner(self):
        self.scanner = self.enter_context(StockAmavis(self.folder / "amavis", self.dns))
        self.postfix.merge_main(f"content_filter = amavisfeed:[127.0.0.1]:{self.scanner.port}")
        self.postfix.merge_master(f"""
amavisfeed unix - - y - 2 smtp
    -o smtp_send_xforward_command=yes
127.0.0.1:{self.scanner.return_port} inet n - y - - smtpd
    -o content_filter=
    -o smtpd_recipient_restrictions=permit_mynetworks,reject
    -o local_header_rewrite_clients=
    -o receive_override_options=no_header_body_checks,no_unknown_recipient_checks,no_milters
""")
        self.check_options = ["--spamassassin-config", self.scanner.folder / "spamassassin"]
        self.check_options += ["--amavis-config", self.scanner.etc]

    def merge_snippets(self):
        self.postfix.merge_main(snippet("postfix/amavis.main.cf", self.ports))
        self.postfix.merge_master(snippet("postfix/amavis.master.cf", {"10025": self.scanner.return_port}))
        shutil.copy(ROOT / "conf/amavis/60-awl-milter", self.scanner.etc)
        self.scanner.restart()
        self.site.configure(awl={"count_once": "yes"})


class SpamcLayout(Layout):
    def add_scanner(self):
        self.scanner = self.enter_context(StockSpamd(self.folder / "spamd", self.dns))
        self.postfix.merge_main("spamassassin_destination_recipient_limit = 1")
        self.postfix.merge_master(f"""
{self.postfix.smtp_service} inet n - y - - smtpd
    -o content_filter=spamassassin
spamassassin unix - n n - - pipe
    user=debian-spamd argv={need("spamc")} -d 127.0.0.1 -p {self.scanner.port} -u ${{user}}
    -e {need("sendmail")} -oi -f ${{sender}} -- ${{recipient}}
""")
        self.check_options = ["--spamassassin-config", self.scanner.etc]

    def merge_snippets(self):
        self.postfix.merge_main(snippet("postfix/spamc.main.cf", self.ports))
        edit(self.postfix.etc / "master.cf", {"user=debian-spamd": "flags=R user=debian-spamd"})
        append(self.scanner.etc / "local.cf", snippet("spamassassin/local.cf", {}))
        self.scanner.restart()
        self.site.configure(awl={"count_once": "yes"})


class GatewayLayout(MilterLayout):
    """The gateway is a second Postfix, with spamass-milter."""

    ADDRESS = "127.0.0.25"

    def add_scanner(self):
        self.start_spamass_milter()
        self.entrance = StockPostfix(self.folder / "gateway", f"gateway.{DOMAIN}")
        self.entrance.merge_main(f"""
smtpd_milters = inet:127.0.0.1:{self.scanner.port}
relay_domains = {DOMAIN}
relay_transport = relay:[127.0.0.1]:{self.postfix.port}
smtp_bind_address = {self.ADDRESS}
""")

    def merge_snippets(self):
        etc = self.postfix.etc
        self.postfix.merge_main(snippet("postfix/gateway.main.cf", {**self.ports, "/etc/postfix": etc}))
        table = snippet("postfix/awl-milter.gateways", {"192.0.2.25": self.ADDRESS, "8895": self.site.port})
        (etc / "awl-milter.gateways").write_text(table)
        self.site.configure(awl={"trusted_networks": self.ADDRESS})
        # Nothing of ours runs on the gateway: its Postfix deletes senders' scores.
        self.add_header_checks()


LAYOUTS = {
    "rspamd": RspamdLayout,
    "spamass-milter": SpamassMilterLayout,
    "amavis": AmavisLayout,
    "spamc": SpamcLayout,
    "gateway": GatewayLayout,
}

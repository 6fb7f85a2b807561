"""A site whose Dovecot has the shipped hook, installed as docs/dovecot.rst says."""

import os
import pwd
import shutil
import signal
from contextlib import ExitStack
from unittest import mock

from awl_milter.setup.dovecot import _folder_names
from awl_milter.site.dovecot import Dovecot
from tests.support.debian import Debian
from tests.support.layouts import Letter
from tests.support.process import ROOT, need, snippet, wait_for
from tests.support.site import Site
from tests.support.stock import DOMAIN, StockDovecot, StockDovecot24, StockPostfix, append, edit

SERVICE_USER = "daemon"  # stands for awl-milter: neither root, nor the owner of the mail
_MARKED_JUNK = ("Reklame", "A.B.C.Reklame", "Trash.Reklame")
_SHARING = {
    "2.3": """
mail_plugins = $mail_plugins acl
protocol imap {{
  mail_plugins = $mail_plugins imap_acl
}}
plugin {{
  acl = vfile
}}
namespace team {{
  type = shared
  separator = {separator}
  prefix = Team{separator}%%n{separator}
  location = maildir:{homes}/%%n/Maildir
  subscriptions = no
  list = children
}}""",
    "2.4": """
mail_plugins {{
  acl = yes
}}
protocol imap {{
  mail_plugins {{
    imap_acl = yes
  }}
}}
acl_driver = vfile
service auth {{
  unix_listener auth-userdb {{
    user = nobody
  }}
}}
namespace team {{
  type = shared
  separator = {separator}
  prefix = Team{separator}$username{separator}
  mail_path = {homes}/%{{owner_user | username}}/Maildir
  mail_inbox_path = {homes}/%{{owner_user | username}}/Maildir
  subscriptions = no
  list = children
}}""",
}


def mark(dovecot, use, *names):
    for name in names:
        section = f'namespace inbox {{\nmailbox "{name}" {{\nspecial_use = \\{use}\n}}\n}}'
        append(dovecot.etc / "conf.d/50-site.conf", section)


def names_from_setup(dovecot):
    """What setup changes in report.sieve. It asks this Dovecot's own tools."""
    with mock.patch("awl_milter.site.dovecot.run", lambda command: dovecot.call(*command)):
        return _folder_names(Dovecot(str(dovecot.etc)))


def install_hook(dovecot, spool, changes=None, folder_names=None):
    """Before Dovecot starts. Only the paths and the service's user differ."""
    scripts = dovecot.etc / "awl-milter"
    scripts.mkdir()
    for name in ("report.sieve", "awl-milter-report"):
        shutil.copy(ROOT / "conf/dovecot" / name, scripts)
    edit(scripts / "report.sieve", folder_names or {})
    spool.parent.mkdir(mode=0o750)
    shutil.chown(spool.parent, SERVICE_USER)
    names = {
        "/etc/dovecot/awl-milter": scripts,
        "/var/lib/awl-milter/reports": spool,
        "user = awl-milter": f"user = {SERVICE_USER}",
        **(changes or {}),
    }
    name = "95-awl-milter.conf"
    (dovecot.etc / "conf.d" / name).write_text(snippet(f"dovecot/{dovecot.version}/{name}", names))
    dovecot.call("sievec", "-c", dovecot.conf, scripts / "report.sieve")


def install_posting_hook(folder, port, token):
    """Into a sieve_pipe_bin_dir."""
    need("curl")
    (folder / "report.conf").write_text(f'url = "http://127.0.0.1:{port}"\nheader = "Authorization: Bearer {token}"\n')
    return shutil.copy(ROOT / "conf/dovecot/awl-milter-post", folder / "awl-milter-report")


def move(imap, source, target):
    """All that is in `source`."""
    imap.create(target)
    assert imap.select(source)[0] == imap.uid("MOVE", "1:*", target)[0] == "OK"


def move_by_append(imap, source, target):
    """The same as Outlook and mbsync do it: they store a copy, and delete the original."""
    imap.create(target)
    for raw in fetch(imap, source):
        assert imap.append(target, None, None, raw)[0] == "OK"
    assert imap.store("1:*", "+FLAGS", "\\Deleted")[0] == imap.expunge()[0] == "OK"


def fetch(imap, folder):
    assert imap.select(folder)[0] == "OK"
    return [part[1] for part in imap.fetch("1:*", "(BODY.PEEK[])")[1] if isinstance(part, tuple)]


class HookedSite(ExitStack):
    """Postfix, serve and Dovecot. Letters bring their own score, so there is no scanner and no guard.

    info@ is an alias of bo@. Mailboxes that users share are below Team. Some folders have the site's own names.
    """

    def __init__(self, folder, version="2.3", separator="."):
        super().__init__()
        self.separator = separator
        self.folder, self.version, self.spool = folder, version, folder / "state/reports"
        self.site = self.enter_context(Site(folder / "awl"))
        self.site.configure(milter={"report_spool": self.spool}, awl={"origin": "trusted"})
        self.serve = None
        self.callback(self.kill_serve)

    def start(self):
        self.postfix = StockPostfix(self.folder / "postfix")
        if self.version == "2.3":
            self.dovecot = StockDovecot(self.folder / "dovecot")
        else:
            debian = self.enter_context(Debian(self.folder / "debian", "trixie-mail", [self.folder]))
            debian.call("usermod", "--non-unique", "--uid", pwd.getpwnam("postfix").pw_uid, "postfix")
            self.dovecot = StockDovecot24(self.folder / "dovecot", debian)
        self.postfix.deliver_to(self.dovecot)
        self.postfix.merge_main(f"smtpd_milters = inet:127.0.0.1:{self.site.port}")
        self.dovecot.file_by(snippet("dovecot/junk.sieve", {}))
        self.postfix.merge_main(f"virtual_alias_maps = inline:{{ info@{DOMAIN}=bo@{DOMAIN} }}")
        sharing = _SHARING[self.version].format(homes=self.dovecot.homes, separator=self.separator)
        append(
            self.dovecot.etc / "conf.d/50-site.conf", f"namespace inbox {{\nseparator = {self.separator}\n}}{sharing}"
        )
        mark(self.dovecot, "Junk", "Werbung", "Courrier indésirable")
        mark(self.dovecot, "Trash", "Eimer")
        names = names_from_setup(self.dovecot)
        # The script knows these only by their marks.
        mark(self.dovecot, "Junk", *(name.replace(".", self.separator) for name in _MARKED_JUNK))
        mark(self.dovecot, "Trash", "Tonne")
        install_hook(self.dovecot, self.spool, folder_names=names)
        self.enter_context(self.postfix)
        self.enter_context(self.dovecot)
        return self

    def start_serve(self, **settings):
        self.kill_serve()
        self.serve = self.site.configure(**settings).start()

    def remove_mail(self):
        """All mailboxes, and the reports that wait."""
        for path in (*self.dovecot.homes.iterdir(), self.spool):
            shutil.rmtree(path, ignore_errors=True)

    def kill_serve(self):
        if self.serve:
            self.serve.stop(signal.SIGKILL)

    def deliver(self, sender, user, score, to=None):
        """The folder in which it ends. `to` is an alias of the user's."""
        letter = Letter(sender=sender, to=[to or user], extra=[("X-Spam-Score", score)])
        self.postfix.receive(letter.raw, sender, letter.recipients)
        found = wait_for(lambda: self.dovecot.find(user, letter.id), lambda: self.postfix.log + self.dovecot.log)
        return found[0]

    def move(self, user, source, target, how=move):
        with self.dovecot.imap(user) as imap:
            how(imap, source, target)

    def share(self, owner, user, *folders):
        with self.dovecot.imap(owner) as imap:
            for folder in (name.replace(".", self.separator) for name in folders):
                imap.create(folder)
                assert imap.setacl(folder, f"{user}@{DOMAIN}", "lrwstipe")[0] == "OK"

    def waiting(self):
        """Each report's KIND.USER, in order."""
        names = sorted(os.listdir(self.spool)) if self.spool.exists() else []
        return [name.split(".", 2)[2].removesuffix(".eml") for name in names]

    def learned(self):
        wait_for(lambda: not self.waiting(), lambda: self.serve.log)

    def outcomes(self, count):
        """Of all that serve has read, once nothing waits. Its log lags, so this waits for `count` lines."""
        self.learned()
        wait_for(lambda: self.serve.log.count("outcome=") >= count, lambda: self.serve.log, 10)
        return [line.partition("outcome=")[2] for line in self.serve.log.splitlines() if "outcome=" in line]

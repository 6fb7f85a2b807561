"""The manual's recipe for a site where Postfix writes the mailboxes, and the risks that it names."""

from tests.support.mail_host import MailHost
from tests.support.process import ROOT
from tests.support.varied_mail import VARIED, add_accounts, be_offline, send


def recipe(version):
    section = (ROOT / "docs/dovecot.rst").read_text().partition("Filing without Dovecot's delivery\n")[2]
    block = section.partition("::\n\n")[2].partition("\n\n")[0]
    block = block.replace("apt install", "dpkg -s")  # the host has no network
    return block.replace("2.3", version).replace("systemctl reload dovecot postfix", "doveadm reload; postfix reload")


def test_it_files_spam_and_defers_only_what_the_manual_says(debian, package, folder):
    debian.install(package, "--no-install-recommends")
    add_accounts(debian)
    be_offline(debian)
    with MailHost(folder / "host", debian) as host:
        host.start_rspamd()
        host.start_postfix()
        host.start_dovecot()
        host.run_unit("awl-milter", 8895)
        host.call("awl-milter", "setup", "--apply", "--scanner", "rspamd")
        before = send(host, VARIED)
        host.call("sh", "-ec", recipe(debian.call("dovecot", "--version")[:3]))
        changed = {name: end for name, end in send(host, VARIED).items() if end != before[name]}
        assert changed == {
            **{name: f"/home/{mail.to}/mail/Junk" for name, mail in VARIED.items() if mail.flagged},
            **dict.fromkeys(("homeless", "jailed", "closed", "filed"), "deferred"),
            "SMTPUTF8": "refused",
        }
        assert "There is nothing to change." in host.call("awl-milter", "setup")
        host.call("dpkg", "--purge", "dovecot-lmtpd")
        assert "FAIL  dovecot: it offers no LMTP" in host.call("sh", "-c", "awl-milter check; true")

"""On stock Debian, setup moves delivery to Dovecot. No kind of account may lose mail by that."""

import pytest

from tests.support.debian import Debian
from tests.support.mail_host import MailHost
from tests.support.process import wait_for
from tests.support.setup import snapshot


@pytest.mark.parametrize("suite", ["bookworm", "trixie"])
def test_every_account_still_gets_its_mail(suite, package, folder, stack):
    debian = stack.enter_context(Debian(folder / "debian", f"{suite}-mail"))
    debian.apt("update")
    debian.install(package)
    for account in ("-m bo", "-m away", "-M homeless"):
        debian.call("useradd", *account.split())
    debian.write("/home/away/.forward", "bo\n")
    debian.write("/etc/dovecot/conf.d/10-logging.conf", "log_path = /var/log/dovecot.log\n")
    host = stack.enter_context(MailHost(folder / "host", debian))
    host.start_postfix()
    places = [debian.path(f"/etc/{name}") for name in ("postfix", "dovecot", "rspamd", "awl-milter")]
    stock = snapshot(*places)
    assert "mailbox_transport_maps" not in host.call("awl-milter", "setup")  # mail would wait for Dovecot
    host.start_dovecot()

    def lands(recipient, path, spam=True):
        subject = f"Subject: for {recipient} in {path}"
        host.call("sendmail", recipient, input=f"{'X-Spam: Yes' if spam else 'X-Note: none'}\n{subject}\n\nHello.\n")
        mailbox = debian.path(path)
        return wait_for(lambda: mailbox.exists() and subject in mailbox.read_text(), lambda: host.log)

    assert lands("bo", "/var/mail/bo")
    said = host.call("awl-milter", "setup", "--apply")
    assert "dovecot: reloaded\npostfix: reloaded" in said
    assert "There is nothing to change." in host.call("awl-milter", "setup", "--apply")
    for account in ("-m later", "--system robot"):
        debian.call("useradd", *account.split())
    for recipient, owner in {"bo": "bo", "Bo+shop": "bo", "away": "bo", "later": "later"}.items():
        assert lands(recipient, f"/home/{owner}/mail/Junk") and lands(recipient, f"/var/mail/{owner}", spam=False)
    for recipient, owner in {"postmaster": "root", "robot": "robot", "homeless": "homeless"}.items():
        assert lands(recipient, f"/var/mail/{owner}")
    assert "Junk" in host.call("doveadm", "mailbox", "list", "-s", "-u", "bo")

    debian.call("useradd", "-M", "roofless")
    assert "roofless has no home" in host.call("sh", "-c", "awl-milter check || true")
    assert "has no home" not in host.call("awl-milter", "setup", "--apply") and lands("roofless", "/var/mail/roofless")

    host.call("awl-milter", "setup", "--undo")
    assert snapshot(*places) == stock
    assert lands("later+undone", "/var/mail/later")
    host.call("awl-milter", "setup", "--apply")
    debian.apt("purge", "awl-milter")
    host.call("doveadm", "reload")
    assert lands("later+purged", "/home/later/mail/Junk")
    assert "status=deferred" not in debian.path("/var/log/postfix.log").read_text()

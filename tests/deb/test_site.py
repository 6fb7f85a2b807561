"""Two commands on a stock site: then a false alarm is rescued, a move to Junk is learned, and stats shows both."""

import json
from email.utils import formatdate

from tests.support.mail_host import MailHost
from tests.support.process import wait_for
from tests.support.varied_mail import be_offline

PASSWORD = "bo-password"
_MOVE = f"""
import imaplib, sys
with imaplib.IMAP4("127.0.0.1") as imap:
    imap.login("bo", "{PASSWORD}")
    imap.create("Junk")
    imap.select("INBOX")
    (number,) = imap.search(None, "HEADER", "Message-ID", sys.argv[1])[1]
    print(imap.xatom("MOVE", number.decode(), "Junk")[0])
"""


def be_a_site(debian):
    """What it had before: a user, whose mail Dovecot delivers, and an rspamd that Postfix does not ask."""
    debian.call("useradd", "--create-home", "bo")
    debian.call("chpasswd", input=f"bo:{PASSWORD}")
    debian.call("postconf", "mailbox_command = /usr/lib/dovecot/dovecot-lda", "milter_protocol = 2")
    debian.call("chmod", "1777", "/var/mail")  # for its lock files
    debian.write("/var/log/dovecot.log", "", 0o666)
    be_offline(debian)


def deliver(host, name, body="The minutes of our meeting are ready."):
    """The folder in which it ends, and its headers."""
    headers = f"From: Ann <ann@example.com>\nTo: bo@localhost\nSubject: Minutes\nDate: {formatdate()}\n"
    assert host.send(f"{headers}Message-ID: <{name}@example.com>\n\n{body}\n") == "250", host.log
    return host.find(f"{name}@example.com")


def settings(debian):
    return debian.call("sh", "-c", "find /etc/postfix /etc/dovecot /etc/rspamd -type f | sort | xargs md5sum")


def test_from_installing_to_removing(debian, package, folder):
    be_a_site(debian)
    debian.install(package)
    with MailHost(folder / "host", debian) as host:
        host.start_rspamd()
        host.start_dovecot()
        host.start_postfix()
        stops = [host.run_unit("awl-milter-guard", 8894), host.run_unit("awl-milter", 8895)]
        before = settings(debian)
        assert deliver(host, "before")[0] == "INBOX"

        assert "no scanner sees the mail" in host.call("sh", "-c", "! awl-milter setup --apply")
        assert settings(debian) == before
        said = host.call("awl-milter", "setup", "--apply", "--scanner", "rspamd")
        assert "check says" in said and "FAIL" not in said, said

        for number in range(5):
            assert deliver(host, f"good{number}")[0] == "INBOX"
        mailbox, headers = deliver(host, "alarm", "The minutes of our meeting on golden turnips are ready.")
        assert (mailbox, headers["X-Spam"], headers["X-AWL-Status"][:3]) == ("INBOX", None, "No,"), headers
        assert host.python(_MOVE, "good4@example.com") == "OK"

        def counted():
            stats = json.loads(host.call("awl-milter", "stats", "--json"))
            return stats["reports"] and (stats["spam_to_ham"], stats["reports"])

        assert wait_for(counted, lambda: host.log) == (1, 1)

        for stop in stops:  # as in an outage
            stop()
        assert deliver(host, "stopped")[0] == "INBOX"

        host.call("apt", "-y", "remove", "awl-milter")  # without --undo
        assert settings(debian) == before
        mailbox, headers = deliver(host, "after")
        assert (mailbox, headers["X-AWL-Status"]) == ("INBOX", None)
        assert debian.path("/var/lib/awl-milter/auto-welcomelist").exists()
        debian.call("userdel", "awl-milter")
        host.call("doveadm", "reload")
        assert deliver(host, "without-the-user")[0] == "INBOX"

"""setup finds and reloads Debian's own amavis, with no folder named."""

from tests.support.debian import Debian
from tests.support.mail_host import MailHost
from tests.support.process import wait_for

FILTER = "amavisfeed/unix = amavisfeed unix - - y - 2 smtp"
RETURN = "127.0.0.1:10025/inet = 127.0.0.1:10025 inet n - y - - smtpd -o content_filter="
SITE = """
$myhostname = 'mx.example.test';
@local_domains_acl = ('.');
@bypass_spam_checks_maps = ();
$sa_local_tests_only = 1;
1;
"""


def test_good_mail_gets_a_score(package, folder, stack):
    debian = stack.enter_context(Debian(folder / "debian", "bookworm-mail"))
    debian.apt("update")
    debian.install(package, "--no-install-recommends", "amavisd-new", "spamassassin")
    debian.call("useradd", "-m", "bo")
    debian.write("/etc/amavis/conf.d/50-user", SITE)
    debian.call("postconf", "-M", FILTER, RETURN)
    debian.call("postconf", "content_filter = amavisfeed:[127.0.0.1]:10024", "smtp_dns_support_level = disabled")
    host = stack.enter_context(MailHost(folder / "host", debian))
    host.call("install", "-d", "-o", "amavis", "/run/amavis")
    host.spawn(*host.prefix, "amavisd", "foreground", ready=lambda: debian.path("/run/amavis/amavisd.pid").exists())
    host.start_dovecot()
    host.start_postfix()
    host.run_unit("awl-milter", 8895)
    host.run_unit("awl-milter-guard", 8894)
    wait_for(lambda: "amavisd (virgin child)" in host.call("sh", "-c", "cat /proc/[0-9]*/cmdline; true"), "amavis")

    said = host.call("awl-milter", "setup", "--apply")
    assert "awl-milter: reloaded\namavis: reloaded\n" in said and "FAIL" not in said, said
    assert host.send("From: ann@example.com\nTo: bo@localhost\nMessage-ID: <1@example.com>\n\nHello.\n") == "250"
    mailbox, headers = host.find("<1@example.com>")
    assert mailbox == "INBOX" and "tagged_above=-999" in headers["X-Spam-Status"]
    assert "prescore=" in headers["X-AWL-Status"]

"""The same varied mail through a site before setup, after it and after --undo. Only unplaced spam may move.

Under the watch nothing may, whatever the list holds.
"""

import pytest

from tests.support.debian import Debian
from tests.support.mail_host import MailHost
from tests.support.process import wait_for
from tests.support.setup import flowed, snapshot
from tests.support.varied_mail import SPAMMY, VARIED, Mail, add_accounts, be_offline, send

LMTP = """
service lmtp {
  unix_listener /var/spool/postfix/private/dovecot-lmtp {
    user = postfix
  }
}
protocol lmtp {
  auth_username_format = %Ln
  mail_plugins = $mail_plugins quota SIEVE
}
plugin {
  quota = count
  quota_vsizes = yes
}
userdb {
  driver = passwd-file
  args = /etc/dovecot/quotas
}
"""
VIRTUAL = """
mail_location = maildir:~
userdb {
  driver = static
  args = uid=bo gid=bo home=/srv/%n allow_all_users=yes
}
"""
USERS_RULES = """require "fileinto";
if header :is "Subject" "Allowed" { fileinto "INBOX"; stop; }
if header :is "Subject" "Away" { redirect "cy@example.org"; stop; }
"""
DISCARD = 'if header :is "X-Spam" "Yes" { discard; stop; }\n'
SLOPPY = 'require ["fileinto", "mailbox"];\n\nif exists "X-Spam-Flag" {\n  fileinto :create "Junk";\n}\n'
AMAVIS = """
$myhostname = 'mx.example.test';
@local_domains_acl = ('.');
@bypass_spam_checks_maps = ();
$sa_local_tests_only = 1;
$sa_tag_level_deflt = $sa_tag2_level_deflt = 5;
$sa_kill_level_deflt = 100;
1;
"""


def over_lmtp(debian, sieve=False, site_rule=None):
    debian.call("postconf", "mailbox_transport = lmtp:unix:private/dovecot-lmtp")
    debian.write("/etc/dovecot/conf.d/09-site.conf", LMTP.replace("SIEVE", "sieve" * sieve))
    uid = debian.call("id", "-u", "full").strip()
    debian.write("/etc/dovecot/quotas", f"full::{uid}:{uid}::/home/full::userdb_quota_rule=*:storage=1B\n")
    if site_rule:
        debian.write("/etc/dovecot/conf.d/91-site.conf", "plugin {\n  sieve_before = /var/tmp/site.sieve\n}\n")
        debian.write("/var/tmp/site.sieve", site_rule)


def with_virtual_users(debian):
    debian.call("chown", "bo:", "/srv")
    debian.write("/etc/dovecot/conf.d/99-site.conf", LMTP.partition("plugin {")[0].replace("quota SIEVE", "") + VIRTUAL)
    debian.call("sed", "-i", "/^userdb {/,/^}/d", "/etc/dovecot/conf.d/auth-system.conf.ext")
    debian.call(
        *("postconf", "virtual_mailbox_domains = example.test", "virtual_transport = lmtp:unix:private/dovecot-lmtp"),
        "virtual_mailbox_maps = inline:{bo@example.test=1, cy@example.test=1}",
        "virtual_alias_maps = inline:{sales@example.test=bo@example.test}",
    )


def with_users_rules(debian):
    over_lmtp(debian, sieve=True)
    debian.write("/home/cy/.dovecot.sieve", USERS_RULES)


def with_amavis(debian):
    over_lmtp(debian, sieve=True, site_rule=SLOPPY)
    debian.apt("install", "--no-install-recommends", "amavisd-new", "spamassassin")
    debian.write("/etc/amavis/conf.d/50-user", AMAVIS)
    debian.write("/etc/spamassassin/site.cf", f"body TURNIPS /{SPAMMY}/\nscore TURNIPS 7\ndns_available no\n")
    debian.call("postconf", "-M", "amavisfeed/unix = amavisfeed unix - - y - 2 smtp")
    debian.call("postconf", "-M", "127.0.0.1:10025/inet = 127.0.0.1:10025 inet n - y - - smtpd -o content_filter=")
    debian.call("postconf", "content_filter = amavisfeed:[127.0.0.1]:10024", "smtp_dns_support_level = disabled")


BO, CY = {"flagged": "/home/bo/mail/Junk"}, {"flagged, to a user with rules": "/home/cy/mail/Junk"}
WITH_RULES = ("flagged, to a user with rules", "flagged, but allowed", "flagged, and redirected")
# How the site is made; some of what it did with the mail before; and all that setup may change about that.
SITES = {
    "postfix": (lambda debian: None, dict.fromkeys(("flagged", "cron", "SMTPUTF8", "alias"), "/var/mail/bo"), {}),
    "lmtp": (
        over_lmtp,
        {"clean": "/var/mail/bo", "cron": "bounced", "jailed": "deferred", "full": "bounced"},
        BO | dict.fromkeys(WITH_RULES, "/home/cy/mail/Junk"),
    ),
    "virtual": (
        with_virtual_users,
        {"alias": "/srv/bo", "unknown": "refused"},
        {"flagged": "/srv/bo/.Junk"} | dict.fromkeys(WITH_RULES, "/srv/cy/.Junk"),
    ),
    "users-rules": (
        with_users_rules,
        {"flagged, but allowed": "/var/mail/cy", "flagged, and redirected": "sent on"},
        BO | CY,
    ),
    "discard": (lambda debian: over_lmtp(debian, True, DISCARD), {"clean": "/var/mail/bo", "flagged": ""}, {}),
    "amavis": (with_amavis, {"clean": "/var/mail/bo", **BO}, {}),
}


def start(host, name):
    if name == "amavis":
        host.call("install", "-d", "-o", "amavis", "/run/amavis")
        host.spawn(*host.prefix, "amavisd", "foreground", ready=host.debian.path("/run/amavis/amavisd.pid").exists)
        wait_for(lambda: "amavisd (virgin child)" in host.call("sh", "-c", "cat /proc/[0-9]*/cmdline; true"), "amavis")
    else:
        host.call("postconf", "smtpd_milters = inet:127.0.0.1:11332")
        host.start_rspamd()
    host.start_postfix()
    host.start_dovecot()
    host.run_unit("awl-milter-guard", 8894)
    host.run_unit("awl-milter", 8895)


def running_site(stack, folder, package, name):
    make, _, _ = SITES[name]
    debian = stack.enter_context(Debian(folder / "debian", "bookworm-mail"))
    debian.apt("update")
    debian.install(package, "--no-install-recommends")
    add_accounts(debian)
    be_offline(debian)
    make(debian)
    host = stack.enter_context(MailHost(folder / "host", debian))
    start(host, name)
    return debian, host


@pytest.mark.parametrize("name", SITES)
def test_mail_ends_where_it_did(name, package, folder, stack):
    _, known, filed = SITES[name]
    debian, host = running_site(stack, folder, package, name)
    domain = "example.test" if name == "virtual" else "localhost"
    places = [debian.path(f"/etc/{server}") for server in ("postfix", "dovecot", "rspamd", "amavis", "awl-milter")]
    stock = snapshot(*filter(lambda place: place.exists(), places))
    before = send(host, VARIED, domain)
    assert known.items() <= before.items(), host.log

    if name == "amavis":
        said = flowed(host.call("sh", "-c", "! awl-milter setup --apply 2>&1"))
        assert '/var/tmp/site.sieve line 4 (if exists "X-Spam-Flag")' in said and "Nothing was changed" in said
        assert snapshot(*places) == stock and send(host, VARIED) == before
        debian.write("/var/tmp/site.sieve", SLOPPY.replace('exists "X-Spam-Flag"', 'header :is "X-Spam-Flag" "YES"'))
    said = flowed(host.call("awl-milter", "setup", "--apply"))
    assert "FAIL" not in said and ("Nothing files spam into Junk yet" in said) == (name == "postfix"), said
    assert send(host, VARIED, domain) == before | filed, host.log
    assert "prescore=" in host.call("sh", "-c", "grep -rhA3 '^X-AWL-Status' /var/mail /srv")

    if name == "discard":  # the site's rule neither destroys what we lift, nor what we rescue
        host.call("awl-milter", "block", "pest@example.com")
        host.call("awl-milter", "welcome", "friend@example.com")
        mails = {
            "lifted": Mail("bo", sender="pest@example.com"),
            "rescued": Mail("bo", True, sender="friend@example.com"),
        }
        assert send(host, mails) == {"lifted": "/home/bo/mail/Junk", "rescued": "/var/mail/bo"}

    host.call("awl-milter", "setup", "--undo")
    assert snapshot(*filter(lambda place: place.exists(), places)) == stock
    orders = {
        "blocked": Mail("bo", sender="pest@example.com"),
        "welcome": Mail("bo", True, sender="friend@example.com"),
    }
    with_orders = send(host, VARIED | orders, domain)
    assert before.items() <= with_orders.items(), host.log

    # The list has learned from the mail above, and now would turn every verdict round.
    said = flowed(host.call("awl-milter", "setup", "--apply", "--watch"))
    assert "FAIL" not in said and "the site only watches" in said, said
    host.call("awl-milter", "block", "@example.com")
    host.call("awl-milter", "welcome", "friend@example.com")
    assert send(host, VARIED | orders, domain) == with_orders, host.log
    said = host.call("sh", "-c", "grep -rhaA3 '^X-AWL-Status' /var/mail /home /srv")
    assert "would=Yes" in said and ("would=No" in said or name == "discard"), said[-2000:] + host.log


def test_sieve_stays_off_where_it_would_defer_mail_or_start_a_forgotten_script(package, folder, stack):
    debian, host = running_site(stack, folder, package, "virtual")
    debian.write("/etc/dovecot/users", "bo::1000:1000::/srv/homes/bo::\n")
    debian.write("/srv/homes/bo/.dovecot.sieve", 'redirect "old@example.org";\n')
    listener = LMTP.partition("plugin {")[0].replace("quota SIEVE", "") + "mail_location = maildir:/srv/%n\n"
    for driver, arguments, said in (
        ("static", "uid=bo gid=bo allow_all_users=yes", "cannot see your users' homes"),
        ("passwd-file", "/etc/dovecot/users", "would also start /srv/homes/bo/.dovecot.sieve"),
    ):
        userdb = f"userdb {{\n  driver = {driver}\n  args = {arguments}\n}}\n"
        debian.write("/etc/dovecot/conf.d/99-site.conf", listener + userdb)
        host.call("doveadm", "reload")
        assert said in flowed(host.call("awl-milter", "setup", "--apply"))
        assert send(host, {"clean": Mail("bo")}, "example.test") == {"clean": "/srv/bo"}, host.log

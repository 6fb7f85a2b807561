"""A site that version 1.1 set up: the package is upgraded, or Debian is."""

import shutil
from pathlib import Path

import pytest

from tests.support.debian import Debian
from tests.support.mail_host import MailHost
from tests.support.process import call, need
from tests.support.releases import VERSION_1_1, check_out
from tests.support.setup import flowed, snapshot
from tests.support.varied_mail import VARIED, add_accounts, be_offline, send

MAIL = {name: VARIED[name] for name in ("clean", "flagged", "cron")}
AS_IT_WAS = dict.fromkeys(MAIL, "/var/mail/bo")
SITE_RULE = 'if header :is "X-Spam-Flag" "YES" { keep; }\n'


@pytest.fixture(scope="module")
def old_package(module_folder):
    need("dpkg-deb", "root")
    return Path(call(check_out(VERSION_1_1, module_folder / "source") / "deb/build.sh", module_folder / "dist").strip())


def running_site(stack, folder, suite, package):
    debian = stack.enter_context(Debian(folder / suite, f"{suite}-mail"))
    debian.apt("update")
    debian.install(package, "--no-install-recommends")
    add_accounts(debian)
    be_offline(debian)
    debian.call("postconf", "smtpd_milters = inet:127.0.0.1:11332")
    host = stack.enter_context(MailHost(folder / f"{suite}-host", debian))
    host.start_rspamd()
    host.start_postfix()
    host.start_dovecot()
    return debian, host


def check(host):
    return host.call("sh", "-c", "awl-milter check 2>&1; true")


def test_a_site_of_1_1_is_upgraded_applied_again_and_undone(old_package, package, folder, stack):
    debian, host = running_site(stack, folder, "bookworm", old_package)
    debian.write("/etc/dovecot/conf.d/91-site.conf", "plugin {\n  sieve_before = /var/tmp/site.sieve\n}\n")
    places = [debian.path(f"/etc/{name}") for name in ("postfix", "dovecot", "rspamd", "awl-milter")]
    stock = snapshot(*places)
    for rule in (SITE_RULE, "keep;\n"):  # with the first that version rewrites, and without it hands over
        debian.write("/var/tmp/site.sieve", rule)
        host.call("awl-milter", "setup", "--apply")
    assert send(host, MAIL)["cron"] == "bounced"

    debian.install(package, "--no-install-recommends", "--reinstall")
    host.run_unit("awl-milter", 8895)
    host.run_unit("awl-milter-guard", 8894)
    said = check(host)
    assert "FAIL  postfix: mailbox_transport_maps has the hand-over" in said and "rewrite_spam_headers = yes" in said, (
        said
    )
    said = flowed(host.call("awl-milter", "setup", "--apply"))
    assert "spam is no longer filed into Junk" in said and "+rewrite_spam_headers = rescued" in said
    assert "FAIL" not in said and send(host, MAIL) == AS_IT_WAS

    host.call("awl-milter", "setup", "--undo")
    assert snapshot(*places) == stock and send(host, MAIL) == AS_IT_WAS


def test_files_for_dovecot_2_3_meet_2_4(old_package, package, folder, stack):
    """Debian 13's own settings take the place of Debian 12's, and what setup wrote stays."""
    old, old_host = running_site(stack, folder, "bookworm", old_package)
    old_host.call("awl-milter", "setup", "--apply")
    old.call("postconf", "mailbox_transport = lmtp:unix:private/dovecot-lmtp")  # the admin's own step
    debian, host = running_site(stack, folder, "trixie", package)
    for name in ("postfix", "awl-milter", "rspamd/local.d", "dovecot/awl-milter"):
        shutil.copytree(old.path(f"/etc/{name}"), debian.path(f"/etc/{name}"), True, dirs_exist_ok=True, ignore=links)
    debian.call("chgrp", "-R", "awl-milter", "/etc/awl-milter")
    host.call("postfix", "reload")
    host.run_unit("awl-milter", 8895)
    host.run_unit("awl-milter-guard", 8894)
    ours = sorted(old.path("/etc/dovecot/conf.d").glob("*awl-milter*"))

    shutil.copy(ours[-1], debian.path("/etc/dovecot/conf.d"))  # this one parses, and then finds no user
    host.call("doveadm", "reload")
    assert "FAIL  dovecot: cannot find bo@" in check(host)
    for path in ours:
        shutil.copy(path, debian.path("/etc/dovecot/conf.d"))
    assert "FAIL  dovecot: cannot read its settings" in check(host)

    said = flowed(host.call("awl-milter", "setup", "--apply"))
    assert "It was for another version of Dovecot than 2.4" in said and "FAIL" not in said, said
    assert send(host, MAIL).items() >= {"clean": "/var/mail/bo", "flagged": "/home/bo/mail/Junk"}.items()

    host.call("awl-milter", "setup", "--undo")
    host.call("doveconf", "-n")
    left = [path.name for path in debian.path("/etc/dovecot").rglob("*awl-milter*")]
    assert left == ["97-awl-milter-lmtp.conf"] and send(host, MAIL)["clean"] == "/var/mail/bo"


def links(folder, names):
    """Links, and the files that name a release's own libraries."""
    return [name for name in names if Path(folder, name).is_symlink() or name.startswith(("dynamicmaps", "post"))]

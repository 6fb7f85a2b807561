"""One site's package from first to last: over a manual installation, upgraded, removed and purged."""

import re
import tarfile

import pytest

from awl_milter.settings.declared import Config
from deb.removal import in_sendmail
from tests.support.debian import Debian
from tests.support.mail import as_bytes, fields
from tests.support.mail_host import MailHost
from tests.support.process import ROOT, call

RELEASED = ROOT / "tests/released/8357fd6"
INI, LIST, UNITS = "/etc/awl-milter/awl-milter.ini", "/var/lib/awl-milter/auto-welcomelist", "/etc/systemd/system"
SETTINGS = (RELEASED / "awl-milter.ini").read_text().replace("factor = 0.5", "factor = 0.3").replace("8895", "8897")
BARE, LENIENT = "inet:localhost:8897", "{ inet:localhost:8897, default_action=accept }"


def install_by_hand(debian):
    """As that release's manual has it, with guard's unit edited and expiry left off. The old program must not run."""
    debian.write("/opt/awl-milter/bin/awl-milter", "#!/bin/sh\nexit 99\n", 0o755)
    debian.call("ln", "-s", "/opt/awl-milter/bin/awl-milter", "/usr/local/bin/")
    debian.write("/usr/local/share/man/man1/awl-milter.1", '.TH AWL-MILTER 1 "" "awl-milter 1.0.0"\n')
    debian.call("useradd", "--system", "--user-group", "--home-dir", "/var/lib/awl-milter", "awl-milter")
    debian.write(INI, SETTINGS, 0o640)
    for unit in (RELEASED / "systemd").iterdir():
        debian.write(f"{UNITS}/{unit.name}", unit.read_text() + "Alias=guard.service\n" * ("guard" in unit.name))
    for name in ("awl-milter", "awl-milter-guard"):
        debian.call("ln", "-s", f"{UNITS}/{name}.service", f"{UNITS}/multi-user.target.wants/")
    with tarfile.open(RELEASED / "stores.tar.gz") as stores:
        debian.write(LIST, stores.extractfile("lmdb").read(), 0o600)
    debian.call("chown", "-R", "awl-milter:", "/var/lib/awl-milter")
    debian.call("chgrp", "awl-milter", INI)
    debian.call("useradd", "vmail")
    debian.write("/etc/sudoers.d/awl-milter", (RELEASED / "dovecot/awl-milter.sudoers").read_text(), 0o440)
    debian.write("/etc/dovecot/awl-milter/awl-milter-learn", (RELEASED / "dovecot/awl-milter-learn").read_text(), 0o755)


@pytest.fixture(scope="module")
def site(package, module_folder):
    with Debian(module_folder / "debian", "bookworm-mail") as debian:
        install_by_hand(debian)
        debian.apt("update")
        debian.said = debian.install(package, "sudo", "--no-install-recommends")
        yield debian


def listed(debian):
    return debian.call("sa-awl.awl-milter", LIST)


def enabled(debian):
    return debian.call("sh", "-c", f"readlink -e {UNITS}/*.wants/awl-milter* || true").split()


def test_it_takes_over_a_manual_installation(site):
    assert site.path(INI).read_text() == SETTINGS and site.call("ls", "/etc/awl-milter") == "awl-milter.ini\n"
    assert "198.51" in site.call("/usr/local/bin/awl-milter", "show", "ann@example.com")
    assert enabled(site) == [f"{UNITS}/awl-milter-guard.service", "/usr/lib/systemd/system/awl-milter.service"]
    assert f"kept your edited {UNITS}/awl-milter-guard.service" in site.said
    for name in (
        f"{UNITS}/awl-milter.service",
        f"{UNITS}/awl-milter-expire.timer",
        "/usr/local/share/man/man1/awl-milter.1",
    ):
        assert not site.path(name).exists() and site.path(f"/var/backups/awl-milter{name}").exists()


def test_the_released_sudo_hook_still_learns(site):
    hook = ["setpriv", "--reuid=vmail", "--regid=vmail", "--clear-groups", "/etc/dovecot/awl-milter/awl-milter-learn"]
    site.call("prlimit", f"--as={256 << 20}", *hook, "--spam", input=as_bytes(fields(1, "new@example.com")).decode())
    assert re.search(r"100\.0 .* new@example.com\|ip=198.51", listed(site))


def test_an_upgrade_keeps_the_list_the_settings_and_the_choice_of_units(site, package, folder):
    call("dpkg-deb", "-R", package, folder / "next")
    control = folder / "next/DEBIAN/control"
    control.write_text(re.sub(r"(?m)^Version: .*", r"\g<0>+1", control.read_text()))
    call("dpkg-deb", "-Znone", "-b", folder / "next", folder / "next.deb")
    before = listed(site), enabled(site)
    assert "+1) ..." in site.install(folder / "next.deb")
    assert (listed(site), enabled(site)) == before and site.path(INI).read_text() == SETTINGS


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (["smtpd_milters = " + BARE], "main.cf: smtpd_milters"),
        (["non_smtpd_milters = { inet:127.0.0.1:8894, connect_timeout=5s }"], "main.cf: non_smtpd_milters"),
        (["-P", "smtp/inet/smtpd_milters=" + BARE], "master.cf, smtp/inet"),
        (["smtpd_milter_maps = static:" + BARE], "smtpd_milter_maps"),
        (["header_checks = regexp:/usr/share/awl-milter/conf/postfix/awl-milter.header_checks"], "header_checks"),
    ],
)
def test_it_is_not_removed_while_postfix_needs_it(site, change, named):
    site.call("cp", "/etc/postfix/main.cf", "/etc/postfix/master.cf", "/tmp")
    site.call("postconf", *change)
    status, said = site.attempt("apt", "-y", "autoremove", "awl-milter")
    site.call("cp", "/tmp/main.cf", "/tmp/master.cf", "/etc/postfix")
    assert status != 0 and named in said and "default_action=accept" in said, said
    assert "ann@example.com" in listed(site) and site.call("dpkg", "--audit") == ""


@pytest.mark.parametrize(
    ("line", "needed"),
    [
        ("S=inet:8895@localhost, F=T", True),
        ("S=inet:8895@localhost, T=C:5s", False),
        ("S=inet:8891@localhost, F=T", False),
    ],
)
def test_sendmail_needs_it_where_our_filter_has_a_flag(line, needed):
    assert bool(list(in_sendmail(f"O Timeout=5m\nXawl, {line}\n", [Config().milter.socket]))) == needed


def test_removal_and_purge_leave_the_list_and_let_mail_pass(site, folder):
    before = site.path(LIST).read_bytes()
    site.call("useradd", "bo")
    site.call("postconf", f"smtpd_milters = {LENIENT}")
    with MailHost(folder / "host", site) as host:
        host.start_postfix()
        site.write("/etc/dovecot/conf.d/95-awl-milter.conf", "# By hand.\n")
        assert "rm /etc/dovecot/conf.d/95-awl-milter.conf" in site.attempt("apt", "-y", "remove", "awl-milter")[1]
        assert site.path(INI).read_text() == SETTINGS and not site.path("/usr/share/awl-milter").exists()
        assert host.send(as_bytes(fields()).decode()) == "250"
    site.apt("purge", "awl-milter")
    assert site.path(LIST).read_bytes() == before and site.call("stat", "-c", "%U", LIST) == "awl-milter\n"
    assert not site.path("/etc/awl-milter").exists() and site.call("ls", "/usr/local/bin") == ""
    assert site.call("find", UNITS, "-name", "awl-milter*", "-xtype", "l") == ""

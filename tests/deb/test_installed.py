"""The installed package, on Debian's own Python and libraries."""

import base64
import json
import subprocess
import sys
from contextlib import closing

import dkim
import lz4.frame
import pytest

from awl.stores import open_store
from awl.stores.location import StoreOptions
from tests.support.dns import NameServer
from tests.support.mail import as_bytes, fields, mbox
from tests.support.process import need

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

EXAMPLES = "/usr/share/doc/awl-milter/examples"
SERVERS = ("/etc/postfix", "/etc/dovecot", "/etc/rspamd")


def digests(debian):
    return debian.call("sh", "-c", 'find "$@" -type f | sort | xargs md5sum', "-", *SERVERS)


@pytest.fixture(scope="module")
def installed(debian, package):
    debian.servers_before = digests(debian)
    debian.install(package)
    return debian


def test_root_is_told_when_a_command_would_use_another_list_than_the_services(installed):
    warning = "but the service uses /var/lib/awl-milter/auto-welcomelist"
    installed.write("/tmp/no-url.ini", "[awl]\n")
    installed.write("/tmp/trial.ini", "[store]\nurl = /tmp/trial\n")
    assert warning in installed.attempt("awl-milter", "stats", "--config", "/tmp/no-url.ini")[1]
    assert warning in installed.attempt("env", "AWL_MILTER_CONFIG=/tmp/trial.ini", "awl-milter", "stats")[1]
    for meant in ([], ["--config", "/tmp/trial.ini"]):
        assert "the service uses" not in installed.attempt("awl-milter", "stats", *meant)[1]


def replay(debian, *arguments):
    return [json.loads(line) for line in debian.call("awl-milter", "replay", "--json", *arguments).splitlines()]


def test_it_brings_the_user_the_units_and_the_settings_and_touches_no_server(installed):
    assert digests(installed) == installed.servers_before
    owners = installed.call("stat", "-c", "%U:%G %a", "/etc/awl-milter/awl-milter.ini", "/var/lib/awl-milter")
    assert owners.splitlines() == ["root:awl-milter 640", "awl-milter:awl-milter 750"]
    assert "/etc/awl-milter/awl-milter.ini" in installed.call("dpkg-query", "-Wf", "${Conffiles}", "awl-milter")
    enabled = installed.call("sh", "-c", "readlink -e /etc/systemd/system/*.wants/awl-milter*").split()
    names = ["awl-milter-expire.timer", "awl-milter-guard.service", "awl-milter.service"]
    assert sorted(enabled) == [f"/usr/lib/systemd/system/{name}" for name in names]
    assert installed.path("/usr/share/awl-milter/conf/dovecot/awl-milter-report").stat().st_mode & 0o111
    assert installed.attempt("dpkg", "--verify", "awl-milter") == (0, "")


@pytest.mark.parametrize("kind", ["lmdb", "berkeley", "sqlite", "postgresql", "mysql", "redis", "cluster"])
def test_every_store_works(installed, new_store, kind):
    store = new_store(kind)
    url = store["url"].replace("/tmp/", "/var/tmp/", 1)
    installed.call("mkdir", "-p", url.removeprefix("sqlite:///").rpartition("/")[0] if "/var/tmp/" in url else "/tmp")
    settings = f"[store]\nurl = {url}\nformat = {store.get('format', 'lmdb')}\n"
    installed.write("/tmp/store.ini", settings)
    rows = replay(installed, "--config", "/tmp/store.ini", "--learn", EXAMPLES)
    assert [row["adjusted"] for row in rows] == [-0.5, 0, 3.25, 8.1]
    installed.write("/tmp/store.ini", settings + "[awl]\nmodel = reputation\n")
    installed.call("awl-milter", "learn", "--config", "/tmp/store.ini", "--spam", f"{EXAMPLES}/4-forgery.eml")
    installed.call("awl-milter", "expire", "--config", "/tmp/store.ini", "--days", 1, "--compact")
    assert "ann@example.com|ip=198.51" in installed.call("sa-awl.awl-milter", url)
    if kind in ("lmdb", "berkeley"):  # Debian's drivers and pip's write the same files
        copied = installed.folder / kind
        copied.write_bytes(installed.path(url).read_bytes())
        with closing(open_store(StoreOptions(str(copied)))) as same:
            assert 3 in [entry.messages for entry in same.entries()]


def test_dkim_verifies(installed):
    private = subprocess.check_output([need("openssl"), "genrsa", "2048"])
    public = subprocess.check_output(["openssl", "pkey", "-pubout", "-outform", "DER"], input=private)
    raw = as_bytes(fields()).replace(b"\n", b"\r\n")
    signed = dkim.sign(raw, b"s1", b"example.com", private) + raw
    installed.write("/tmp/signed/1.eml", signed)
    installed.write("/tmp/signed/2.eml", signed.replace(b"Hello.", b"Buy now."))
    with NameServer() as dns:
        dns.records["s1._domainkey.example.com."] = "v=DKIM1; p=" + base64.b64encode(public).decode()
        verify = f"[dkim]\nverify = yes\nnameservers = 127.0.0.1:{dns.address[1]}\n"
        installed.write("/tmp/dkim.ini", verify + "[awl]\ndistinguish_signed = yes\n")
        rows = replay(installed, "--config", "/tmp/dkim.ini", "--empty", "/tmp/signed")
    assert [row.get("signer") for row in rows] == ["example.com", None]


def test_compressed_mail_is_read_whole_or_named(installed):
    one, two = mbox(fields(1)), mbox(fields(2))
    installed.write("/tmp/packed/a", zstd.compress(one) + zstd.compress(two))
    installed.write("/tmp/packed/b", lz4.frame.compress(one))
    assert [row["score"] for row in replay(installed, "--empty", "/tmp/packed/a", "/tmp/packed/b")] == [1, 2, 1]
    installed.write("/tmp/cut", zstd.compress(one)[:-9])
    status, said = installed.attempt("awl-milter", "replay", "--empty", "/tmp/cut")
    assert status == 1 and "cut short" in said, said


def test_a_missing_driver_is_named_with_its_apt_command(installed):
    installed.apt("remove", "python3-pymysql")
    status, said = installed.attempt("sa-awl.awl-milter", "mysql://127.0.0.1:1/awl")
    assert status == 2 and "pip" not in said
    installed.apt(*said.partition("Install it with: apt ")[2].split())
    assert "Connection refused" in installed.attempt("sa-awl.awl-milter", "mysql://127.0.0.1:1/awl")[1]


@pytest.mark.parametrize(("typed", "offered"), [("awl-milter ex", "expire"), ("sa-awl.awl-milter --cl", "--clean")])
def test_each_command_has_its_completion_and_man_page(installed, typed, offered):
    name = typed.split()[0]
    script = (
        f"source /usr/share/bash-completion/completions/{name}; COMP_WORDS=({typed}); COMP_CWORD=1; "
        f'$(complete -p {name} | sed "s/.* -F //"); echo "${{COMPREPLY[@]}}"'
    )
    assert installed.call("bash", "-c", script) == offered + "\n"
    assert f".SH NAME\n{name} " in installed.call("zcat", f"/usr/share/man/man1/{name}.1.gz")


def test_the_settings_have_a_man_page(installed):
    assert "half_life_days" in installed.call("zcat", "/usr/share/man/man5/awl-milter.ini.5.gz")


def test_spamassassin_keeps_its_sa_awl(installed):
    installed.apt("install", "--no-install-recommends", "spamassassin")
    assert installed.call("dpkg", "-S", "/usr/bin/sa-awl") == "spamassassin: /usr/bin/sa-awl\n"
    names = {path.rpartition("/")[2] for path in installed.call("dpkg", "-L", "awl-milter").split()}
    assert names.isdisjoint({"sa-awl", "_sa-awl", "sa-awl.fish", "sa-awl.1.gz", "sa-awl.1p.gz"})

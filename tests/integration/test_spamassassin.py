"""The same data under Debian's SpamAssassin and under us."""

import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from awl.stores import open_store
from tests.support.databases import PASSWORD
from tests.support.mail import as_bytes, fields
from tests.support.process import call, need
from tests.support.scanners import Spamd

KEY = "ann@example.com|ip=198.51"
AWL = ["header AWL eval:check_from_in_auto_welcomelist()", "tflags AWL noautolearn", "priority AWL 1000"]


def scan(spamd, spam=True):
    """SpamAssassin's adjusted score for a message that its rules score at 9, or at 0."""
    raw = as_bytes(fields(None, extra=[("X-Test-Spam", "yes")] * spam))
    out = subprocess.run([need("spamc"), "-U", spamd.socket, "-x", "-c"], input=raw, capture_output=True).stdout
    assert out.endswith(b"/5.0\n"), spamd.processes[0].log
    return float(out.partition(b"/")[0])


def both_ways(site, spamd):
    assert scan(spamd) == 9
    assert site.send(fields(1))["score"] == "5.000"
    assert scan(spamd, spam=False) == 2.5
    assert site.entries() == {KEY: (3, 10)}
    site.run("welcome", "--network", "198.51", "ann@example.com")
    assert scan(spamd) == -45.5
    assert site.entries() == {KEY: (2, -91)}


@pytest.mark.parametrize("method", ["nfssafe", "flock"])
@pytest.mark.parametrize("creator", ["SpamAssassin", "we"])
def test_a_berkeley_file_both_ways_and_at_once(site, method, creator):
    path = site.folder / "spamd/home/list"
    spamd = site.enter_context(
        Spamd(site.folder / "spamd", *AWL, f"auto_welcomelist_path {path}", f"lock_method {method}")
    )
    site.configure(store={"url": path, "timeout": 30, "format": "berkeley" if creator == "we" else "lmdb"})
    if creator == "SpamAssassin":
        scan(spamd)
        site.run("forget", "ann@example.com")
    site.start()
    both_ways(site, spamd)
    with ThreadPoolExecutor(4) as pool:
        theirs = [pool.submit(lambda: [scan(spamd) for _ in range(20)]) for _ in range(2)]
        sent = 0
        while not all(job.done() for job in theirs):
            sent += "skipped" not in site.send(fields(1))
    assert [len(job.result()) for job in theirs] == [20, 20] and sent > 20
    assert site.entries() == {KEY: (42 + sent, -91 + 360 + sent)}


@pytest.mark.parametrize("kind", ["sqlite", "postgresql", "mysql"])
def test_an_sql_table_both_ways(site, new_store, request, kind):
    if kind == "sqlite":
        dsn = f"DBI:SQLite:dbname={site.folder}/spamd/home/list"
    else:
        name, port = new_store(kind)["url"].rpartition("/")[2], request.getfixturevalue(kind).port
        dsn = f"DBI:{'Pg' if kind == 'postgresql' else 'mysql'}:dbname={name};host=127.0.0.1;port={port}"
    settings = [
        "auto_welcomelist_factory Mail::SpamAssassin::SQLBasedAddrList",
        *(f"user_awl_dsn {dsn}", "user_awl_sql_username awl", f"user_awl_sql_password {PASSWORD}"),
        *("user_awl_sql_table history", "user_awl_sql_override_username vscan"),
    ]
    spamd = site.enter_context(Spamd(site.folder / "spamd", *AWL, *settings))
    site.configure(store={"url": dsn, "db_user": "awl", "password": PASSWORD, "table": "history", "username": "vscan"})
    site.start()
    both_ways(site, spamd)


def test_an_entry_that_spamassassin_has_used_since_does_not_expire(site):
    path = site.folder / "spamd/home/list"
    spamd = site.enter_context(Spamd(site.folder / "spamd", *AWL, f"auto_welcomelist_path {path}"))
    scan(spamd)
    store = site.configure(store={"url": path}).store()
    store.merge([entry._replace(used=1e9) for entry in store.entries()])
    assert "Would remove 1" in site.run("expire", "--days", 30, "--dry-run").out
    scan(spamd)
    assert "Removed 0" in site.run("expire", "--days", 30).out


@pytest.mark.parametrize("kind", ["file", "table"])
def test_txreps_data_is_refused_but_can_be_listed_and_copied(site, kind):
    path = site.folder / "spamd/home/list"
    url = path if kind == "file" else f"DBI:SQLite:dbname={path}"
    settings = ["use_txrep 1", "header TXREP eval:check_senders_reputation()", "priority TXREP 1000"]
    settings += [f"auto_welcomelist_path {path}", "user_awl_sql_table awl", "user_awl_sql_override_username GLOBAL"]
    if kind == "table":
        settings += ["txrep_factory Mail::SpamAssassin::SQLBasedAddrList", f"user_awl_dsn {url}"]
    spamd = site.enter_context(Spamd(site.folder / "spamd", *settings))
    site.configure(store={"url": url})
    if kind == "table":
        open_store(site.config.store, create=True).close()
    scan(spamd)
    listed = site.run(url, program="sa-awl").out
    assert KEY in listed and "ann@example.com|ip=none" in listed and "@sa_generated" in listed

    site.write("a.eml", fields(ip="203.0.113.9"))
    for command in (["replay", "--learn", "a.eml"], ["block", "ann@example.com"], ["expire", "--days", 0]):
        assert "TxRep" in site.run(*command, status=1).err
    assert "TxRep" in site.run("--clean", url, program="sa-awl", status=1).err
    site.start().wait_for_log("TxRep")
    assert site.send(fields(ip="203.0.113.9"))["skipped"] == "store-error"
    assert site.run(url, program="sa-awl").out == listed

    assert "Copied 1 entry" in site.run("copy", url, "new").out
    assert site.configure(store={"url": site.folder / "new"}).entries() == {KEY: (1, 9)}


FILL = r"""
use Fcntl; my ($module, $path) = @ARGV; eval "require $module" or die;
tie my %list, $module, $path, O_RDWR | O_CREAT, 0600 or die $!;
for my $n (1 .. 3000) {
    my $key = ($n % 50 ? "user$n" : "\xe9$n") . '@example.com|ip=' . ($n % 7 ? '198.51' : '2001:0DB8::');
    @list{$key, "$key|totscore"} = (1 + $n % 4, ($n - 1500) / 20 * ($n % 99 ? 1 : 1e6));
}
for my $total (qw(-0 -0.04 -2.77555756156289e-17 0.25 1e+15)) {
    @list{"at$total$_\@example.com|ip=none", "at$total$_\@example.com|ip=none|totscore"} = ($_, $total) for 1, 3;
}
"""
DUMP = r"""
use Fcntl; my ($module, $path) = @ARGV; eval "require $module" or die;
tie my %list, $module, $path, O_RDONLY, 0600 or die $!; print "$_ $list{$_}\n" for sort keys %list;
"""


def perl(script, module, path):
    return call(need("perl", f"perl:{module}"), "-e", script, module, path, errors="surrogateescape")


def their_sa_awl(*arguments):
    return call(need("/usr/bin/sa-awl", "spamassassin"), *arguments, errors="surrogateescape")


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--dry-run",
        "--min 3",
        "--clean",
        "--clean --min 4",
        "--clean --dry-run",
        "-cl --MIN=3 -dry",
        "--min --clean",
        "--clean --min 0",
    ],
)
def test_sa_awl_prints_the_same_and_leaves_the_same(site, flags):
    need("spamassassin")
    theirs, ours = site.folder / "theirs", site.folder / "ours"
    perl(FILL, "DB_File", theirs)
    shutil.copy(theirs, ours)
    expected = their_sa_awl(*flags.split(), theirs)
    assert expected.count("\n") >= 750
    assert site.run(*flags.split(), ours, program="sa-awl").out == expected
    assert perl(DUMP, "DB_File", ours) == perl(DUMP, "DB_File", theirs)


@pytest.mark.parametrize("module", ["GDBM_File", "SDBM_File"])
def test_the_older_formats_are_listed_cleaned_and_converted(site, module):
    need("spamassassin")
    old, model = site.folder / "old", site.folder / "model"
    perl(FILL, module, old)
    perl(FILL, "DB_File", model)
    for flags in ([], ["--clean"]):
        assert sorted(site.run(*flags, old, program="sa-awl").out.split("\n")) == sorted(
            their_sa_awl(*flags, model).split("\n")
        )
    assert perl(DUMP, module, old) == perl(DUMP, "DB_File", model)

    refusal = site.configure(store={"url": old}).run("block", "user1@example.com", status=1).err
    assert perl(DUMP, module, old) == perl(DUMP, "DB_File", model)
    site.run(*re.search("awl-milter (copy .*)", refusal)[1].split())
    assert sorted(site.run(f"{old}.lmdb", program="sa-awl").out.split("\n")) == sorted(their_sa_awl(model).split("\n"))

    file = old if module == "GDBM_File" else old.with_suffix(".pag")
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 3 + 1])
    assert "cut short" in site.run(old, program="sa-awl", status=1).err

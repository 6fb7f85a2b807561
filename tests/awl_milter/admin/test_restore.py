"""Backing up and restoring with copy."""

import os
import signal
import sqlite3
import time
from contextlib import closing, suppress

import pytest

from awl.history import DAY, SITE, Entry, EntrySlot
from awl.records import UNFINISHED, Record, record_key
from awl.stores import StoreError, StoreOptions, open_store
from tests.support.mail import fields
from tests.support.process import BIN, Process, call, need, wait_for

NOW = float(int(time.time()))
ANN = EntrySlot(SITE, "ann@example.com", "198.51")
SIGNED, BOS = ANN._replace(signer="example.com"), ANN._replace(user="bo")
LONG = ANN._replace(address="é" * 150 + "@example.com")
GOOD = Record(record_key(SITE, ANN.address, "address:ip=198.51"), 1.5, 2.5, NOW - DAY, "198.51.100.7")
REPORT = Record(record_key(SITE, "net=198", "reported:network"), 1.0, 20.0, NOW, "")


def content(store):
    return sorted(entry[:3] for entry in store.entries()), sorted(store.records())


def test_only_replace_restores_and_both_say_what_they_did(site, any_store):
    live = site.configure(store=any_store).store()
    live.merge([*(Entry(slot, 3, -3.0, NOW) for slot in (ANN, SIGNED, LONG)), GOOD])
    sound = content(live)
    site.run("copy", "--format", "lmdb", any_store["url"], "backup")
    blocked = Entry(ANN._replace(base="none"), 1, 100.0, NOW)
    live.merge([Entry(ANN, 9, 90.0, NOW), Entry(SIGNED, 4, 50.0, NOW), blocked])
    live.merge([GOOD._replace(total=99.0, time=NOW), REPORT])
    spoiled = content(live)

    said = site.run("copy", "backup", any_store["url"]).out
    assert said.startswith("Copied 1 entry in 1 list to ")
    assert "Did not copy 2 entries and 1 record:" in said and "--replace" in said
    assert content(live) == spoiled

    said = site.run("copy", "--replace", "backup", any_store["url"]).out
    assert said.startswith("Copied 3 entries in 1 list and 1 record to ")
    assert "Removed 1 entry and 1 record that" in said and "Did not" not in said
    assert content(live) == sound


def test_a_restore_leaves_the_lists_that_it_is_not_given(site):
    live = site.store()
    live.merge([Entry(ANN, 1, 1.0), Entry(BOS, 1, 1.0)])
    site.run("copy", "list", "whole")
    site.run("copy", "--user", "bo", "list", "part")
    for arguments in (["part"], ["--user", "bo", "whole"]):
        live.merge([Entry(ANN, 5, 50.0), Entry(BOS, 5, 50.0), REPORT])
        said = site.run("copy", "--replace", *arguments, "list").out
        assert content(live) == ([(ANN, 5, 50.0), (BOS, 1, 1.0)], [REPORT])
        assert ("Left 1 other list alone" in said) == (arguments == ["part"])


def test_an_empty_or_broken_backup_removes_nothing(site):
    site.run("welcome", "ann@example.com")
    before = site.entries()
    site.run("copy", "list", "backup")
    site.write("cut", (site.folder / "backup").read_bytes()[:100])
    site.run("copy", "--replace", "cut", "list", status=1)
    site.run("forget", "--config", site.write("other.ini", b"[store]\nurl = backup\n"), "ann@example.com")
    assert "nothing to restore" in site.run("copy", "--replace", "backup", "list", status=1).err
    assert site.entries() == before != {}


def test_a_plain_copy_mends_a_damaged_row(site):
    site.store().merge([Entry(ANN, 2, 1.0)])
    site.run("copy", "list", "sqlite:///live.db")
    with closing(sqlite3.connect(site.folder / "live.db", isolation_level=None)) as live:
        live.execute("UPDATE awl SET msgcount = 7, totscore = 'junk'")
        assert site.run("copy", "list", "sqlite:///live.db").out.startswith("Copied 1 entry")
        assert live.execute("SELECT msgcount, totscore FROM awl").fetchall() == [(2, 1.0)]


def fill(store, count, total=1.0):
    store.merge([Entry(ANN._replace(address=f"{number}@example.com"), 1, total, NOW) for number in range(count)])
    store.merge([GOOD._replace(key=GOOD.key._replace(name=f"{number:0100}"), total=total) for number in range(count)])


@pytest.mark.parametrize("kind", ["lmdb", "berkeley", "sqlite"])
def test_on_a_full_disk_no_backup_appears_and_an_old_one_stays(site, kind):
    """The small disk is there only for the script, which leaves what it finds outside it."""
    (site.folder / "disk").mkdir()
    url, form = "sqlite:///" * (kind == "sqlite"), "lmdb" if kind == "sqlite" else kind
    with closing(open_store(StoreOptions(str(site.folder / "small")), create=True)) as small:
        fill(small, 10, 2.0)
        old = content(small)
    fill(site.store(), 20_000)
    script = f"""
        mount -t tmpfs -o size=2500k none disk
        copy() {{ {BIN}/awl-milter copy --config {site.ini} --format {form} "$@"; }}
        copy list {url}disk/new 2>>errors && exit 1
        ls -A disk >left
        copy small {url}disk/old
        copy list {url}disk/old 2>>errors && exit 1
        copy --replace list {url}disk/old 2>>errors && exit 1
        copy --replace --format lmdb {url}disk/old restored
    """
    call(need("unshare"), "-m", "sh", "-ec", script, cwd=site.folder)
    errors = (site.folder / "errors").read_text().splitlines()
    assert len(errors) == 3 and all("space" in line or "full" in line for line in errors), errors
    assert (site.folder / "left").read_text() == ""
    with closing(open_store(StoreOptions(str(site.folder / "restored")))) as restored:
        assert content(restored) == old


@pytest.mark.parametrize("kind", ["lmdb", "postgresql"])
def test_what_a_killed_copy_leaves_cannot_replace_a_list(site, new_store, kind):
    fill(live := site.store(), 30_000)
    url = new_store(kind)["url"]

    def written():
        found = [url] if kind != "lmdb" else [str(path) for path in site.folder.glob("list-lmdb.new.????????????")]
        with suppress(StoreError, IndexError), closing(open_store(StoreOptions(found[0]))) as store:
            return store.size().entries and found[0]

    with Process([BIN / "awl-milter", "copy", "--config", site.ini, site.folder / "list", url], os.devnull) as copy:
        left = wait_for(written, "the first entries")
        copy.stop(signal.SIGKILL)
    assert "is unfinished" in site.run("copy", "--replace", left, "list", status=1).err
    assert live.size()[:2] == (30_000, 30_000) and not os.path.exists(url)


def test_only_the_same_copy_or_a_whole_restore_finishes_one_that_was_cut_short(site):
    for name, count in (("backup", 30_000), ("other", 1)):
        with closing(open_store(StoreOptions(str(site.folder / name)), create=True)) as store:
            fill(store, count)
    live = site.store()
    command = [BIN / "awl-milter", "copy", "--config", site.ini, site.folder / "backup", site.folder / "list"]
    with Process(command, os.devnull) as copy:
        wait_for(lambda: live.size().entries, "the first entries")
        copy.stop(signal.SIGKILL)
    mark = live.find_records([UNFINISHED])[UNFINISHED]

    for partial in (["other"], ["--skip-records", "backup"], ["--replace", "--skip-records", "other"]):
        assert "list is unfinished" in site.run("copy", *partial, "list").err
    assert "FAIL  store: a copy into it was cut short" in site.run("check", "--no-postfix", status=1).out
    assert "no whole backup" in site.run("copy", "list", "half", status=1).err
    assert "is unfinished" in site.run("copy", "--replace", "half", "backup", status=1).err
    for whole in (["backup", "list"], ["--replace", "other", "list"], ["--accept-unfinished", "list", "kept"]):
        live.merge([mark])
        assert site.run("copy", *whole).err == "" and not live.find_records([UNFINISHED])


@pytest.mark.parametrize("kind", ["redis", "cluster", "berkeley", "lmdb"])
def test_a_long_address_keeps_its_history_on_the_way_out_of_sql(site, new_store, kind):
    mail, target = site.write("long.eml", fields(1, "x" * 300 + "@example.com")), new_store(kind)
    site.configure(store={"url": "sqlite:///sql"}).replay("--learn", mail, mail)
    site.configure(store=target).run("copy", "sqlite:///sql", target["url"])
    assert [row["count"] for row in site.replay("--learn", mail, mail)] == [2, 3]
    assert list(site.entries().values()) == [(4, 4)]


def test_two_databases_on_one_socket_are_two_stores(site, new_store):
    url = new_store("redis-unix")["url"]
    other = f"{url.partition('?')[0]}?db=15"
    site.configure(store={"url": url}).run("block", "ann@example.com")
    assert site.run("copy", "--replace", url, other).out.startswith("Copied 1 entry")
    assert "the same store" in site.run("copy", url, url, status=2).err


def test_lists_that_hold_only_records_are_counted_too(site):
    live = site.store()
    live.merge([GOOD])
    assert site.run("copy", "list", "backup").out.startswith("Copied 1 record to ")
    live.merge([GOOD._replace(key=GOOD.key._replace(user="bo"))])
    assert "Left 1 other list alone" in site.run("copy", "--replace", "backup", "list").out


@pytest.mark.parametrize("kind", ["lmdb", "berkeley", "sqlite"])
def test_a_refreshed_backup_does_not_name_a_forgotten_sender(site, kind):
    backup = ["sqlite:///backup"] if kind == "sqlite" else ["--format", kind, "backup"]
    site.configure(awl={"model": "reputation"}).run("block", "secret@example.com", "pest@example.com")

    def refreshed():
        site.run("copy", "--replace", "list", *backup)
        return b"".join(path.read_bytes() for path in site.folder.glob("backup*"))

    assert b"secret@" in refreshed()
    site.run("forget", "secret@example.com")
    assert b"secret@" not in refreshed()


def test_a_copy_that_is_told_to_stop_leaves_no_scratch_file(site):
    fill(site.store(), 30_000)
    command = [BIN / "awl-milter", "copy", "--config", site.ini, site.folder / "list", site.folder / "backup"]
    with Process(command, os.devnull) as copy:
        wait_for(lambda: list(site.folder.glob("backup.new.????????????-lock")), "the scratch file")
        copy.stop(signal.SIGTERM)
    assert copy.child.returncode == 1 and list(site.folder.glob("backup*")) == []

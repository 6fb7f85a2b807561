"""Backing up and restoring with copy."""

import sqlite3
import time
from contextlib import closing

from awl.history import DAY, SITE, Entry, EntrySlot, Record, record_key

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

import fcntl
import os
import pwd
import shutil
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import lmdb
import pytest

from awl.history import SITE, Entry, EntrySlot
from awl.stores import StoreOptions, open_store
from awl.stores.dbm import lmdb_file, lock
from awl.stores.errors import StoreError
from tests.support.process import need, wait_for
from tests.support.stores import observe

ANN = EntrySlot(SITE, "ann@example.com", "198.51")


def opened(path, **options):
    return closing(open_store(StoreOptions(str(path), **options), create=True))


def many(count):
    return [Entry(EntrySlot(SITE, f"user{number}@example.com", "198.51"), 1, 1.0, 1e9) for number in range(count)]


def raw(path):
    with lmdb.open(str(path), subdir=False) as env, env.begin() as transaction:
        return dict(transaction.cursor())


def test_lmdb_holds_spamassassins_two_records_a_date_and_its_format(folder):
    with opened(folder / "list") as store:
        store.merge([Entry(ANN, 2, 6.5, 1e9)])
    key = b"ann@example.com|ip=198.51"
    assert raw(folder / "list") == {
        b"\0format": b"1",
        key: b"2",
        key + b"|totscore": b"6.5",
        key + b"|used": b"1000000000",
    }


@pytest.mark.parametrize(
    ("pair", "cause"), [((b"\0format", b"2"), "needs a newer"), ((b"alias", b"x"), "something other")]
)
def test_an_lmdb_file_that_is_not_ours_to_write_is_refused(folder, pair, cause):
    with lmdb.open(str(folder / "list"), subdir=False) as env, env.begin(write=True) as transaction:
        transaction.put(*pair)
    with pytest.raises(StoreError, match=cause):
        opened(folder / "list")
    assert raw(folder / "list") == dict([pair])


def test_a_long_address_is_listed_whole(folder):
    slot = EntrySlot("u" * 200, "x" * 900 + "@example.com", "198.51", "y" * 250)
    with opened(folder / "list") as store:
        observe(store, slot, 1)
        assert [entry.slot for entry in store.entries()] == [slot]


def in_another_process(path, code):
    start = "import sys; from awl.stores import *; from awl.history import *; from awl.stores.base import Update\n"
    subprocess.run(
        [sys.executable, "-c", f"{start}store = open_store(StoreOptions(sys.argv[1]))\n{code}", path], check=True
    )


def test_lmdb_grows_by_itself_whoever_fills_it(folder, monkeypatch):
    monkeypatch.setattr(lmdb_file, "_HEADROOM", 1 << 20)
    with opened(folder / "list") as store:
        entries = many(30_000)
        for start in range(0, 30_000, 1000):
            store.merge(entries[start : start + 1000])
        in_another_process(
            folder / "list", "store.merge([Entry(EntrySlot('b', f'{n:099}', '1'), 1, 1) for n in range(40000)])"
        )
        observe(store, ANN, 1)
        assert sum(1 for _ in store.entries()) == 70_001
    assert (folder / "list").stat().st_size > 10 << 20


@pytest.mark.parametrize("kind", ["lmdb", "berkeley"])
def test_compaction_by_another_process_shrinks_the_file_and_loses_no_later_write(folder, kind):
    path = folder / "list"
    with opened(path, format=kind) as store:
        store.merge(many(5000))
        store.discard(many(5000)[1:])
        before = path.stat().st_size
        in_another_process(path, "store.compact()")
        observe(store, ANN, 1)
        in_another_process(path, "assert [entry.used > 0 for entry in store.entries()] == [True, True]")
    assert path.stat().st_size < before / 5


def test_a_file_can_be_opened_twice_and_used_after_a_fork(folder):
    with opened(folder / "list") as first:
        with opened(folder / "list") as second:
            observe(second, ANN, 1)
        in_another_process(
            folder / "list",
            "import os\nfor _ in 'ab': os.fork()\n"
            f"for _ in range(50): store.update(Update(slot={ANN!r}, score=1))\n"
            "try:\n    while True: os.wait()\nexcept ChildProcessError: pass",
        )
        assert observe(first, ANN, 1).messages == 201


def test_a_held_link_lock_is_waited_for_but_not_for_ever_and_a_stale_one_is_broken(folder):
    link = folder / "list.lock"
    with opened(folder / "list", format="berkeley", timeout=0.2) as store:
        link.write_text("spamd.example.net.4711\n")
        with pytest.raises(StoreError, match=r"list\.lock: timed out"):
            observe(store, ANN, 1)
        os.utime(link, (time.time() - 601,) * 2)
        assert observe(store, ANN, 1).messages == 0
    assert sorted(path.name for path in folder.iterdir()) == [
        "list",
        "list.awl-milter",
        "list.awl-milter-lock",
        "list.mutex",
    ]


def test_a_held_flock_is_waited_for(folder):
    with opened(folder / "list", format="berkeley", timeout=0.2) as store, open(folder / "list.mutex") as mutex:
        fcntl.flock(mutex, fcntl.LOCK_EX)
        with pytest.raises(StoreError, match=r"list\.mutex: timed out"):
            observe(store, ANN, 1)


def test_the_lock_of_a_killed_milter_does_not_last_ten_minutes(folder):
    with opened(folder / "list", format="berkeley", timeout=1) as store:
        in_another_process(folder / "list", "import os\nwith store.batch(): os._exit(0)")
        assert (folder / "list.lock").exists()
        assert observe(store, ANN, 1).messages == 0


def test_a_long_job_keeps_its_lock_fresh(folder, monkeypatch):
    monkeypatch.setattr(lock, "REFRESH_EVERY", 0.05)
    link = folder / "list.lock"
    with opened(folder / "list", format="berkeley") as store, store.batch():
        os.utime(link, (1, 1))
        assert wait_for(lambda: link.stat().st_mtime > time.time() - 60, "a refresh")


@pytest.mark.parametrize("kind", ["lmdb", "berkeley"])
def test_root_keeps_the_owner_and_mode_of_the_file_and_its_locks(folder, kind):
    need("root")
    nobody = pwd.getpwnam("nobody")
    with opened(folder / "first", format=kind):
        path = Path(shutil.copy(folder / "first", folder / "list"))
    os.chown(path, nobody.pw_uid, nobody.pw_gid)
    path.chmod(0o640)
    with opened(path) as store:
        observe(store, ANN, 1)
        store.compact()
        with store.batch():
            found = [file.stat() for file in folder.glob("list*")]
    assert len(found) == (2 if kind == "lmdb" else 5)
    assert {(s.st_uid, s.st_gid, s.st_mode & 0o777) for s in found} == {(nobody.pw_uid, nobody.pw_gid, 0o640)}


def test_a_new_file_made_by_root_belongs_to_its_folders_owner(folder):
    need("root")
    shutil.chown(folder, "nobody")
    with opened(folder / "new/list"):
        assert {file.owner() for file in folder.rglob("*")} == {"nobody"}

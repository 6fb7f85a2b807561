"""Hundreds and thousands of records in one call."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
import sqlalchemy as sa

from awl.history import SITE
from awl.records import Record, RecordKey
from awl.stores import StoreOptions, open_store
from awl.stores.base import Update
from tests.conftest import STORES
from tests.support.sql import database_of, old_table

KEYS = [RecordKey(SITE, "!reports@site", f"r:{number}") for number in range(5000)]


@pytest.fixture(params=[*STORES, "myisam"])
def settings(request, new_store):
    if request.param != "myisam":
        return new_store(request.param)
    database = database_of("mysql", request, new_store)
    database.sql(old_table(engine="ENGINE=MyISAM"))
    return {"url": database.url}


@pytest.fixture
def store(settings):
    with closing(open_store(StoreOptions(**settings, timeout=30), create=True)) as store:
        if settings["url"].startswith("sqlite"):  # the limit before 3.32
            limit = sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999
            sa.event.listen(store._connections.engine, "checkout", lambda driver, *_: driver.setlimit(*limit))
        yield store


def test_a_change_of_2000_records(store):
    keys, seen = KEYS[:2000], []
    first = {key: Record(key, 1 / 3, -1e-300, 1e9 + 0.1, "o'%s\\;\"%(v1)s") for key in keys[:1500]}
    second = dict.fromkeys(keys[::2]) | {key: Record(key, 2, number, 2e9) for number, key in enumerate(keys[1::4])}
    for changed in (first, second, {}):
        store.change(keys, lambda found, changed=changed: seen.append(dict(found)) or changed)
    left = {key: record for key, record in (first | second).items() if record}
    assert seen == [{}, first, left]
    assert sorted(store.records(keys[0][:2])) == sorted(left.values())


@pytest.mark.parametrize("owners", [1, 500])
def test_reading_5000_records(store, owners):
    keys = [key._replace(owner=f"{number % owners}@example.com") for number, key in enumerate(KEYS)]
    there = {key: Record(key, 1, 2, 1e9) for key in keys[::3]}
    store.merge(list(there.values()))
    assert store.find_records(keys) == there
    assert store.update(Update(reads=keys)).records == there


MOVE_ON = """
import json, sys, time
from awl.records import Record, RecordKey
from awl.stores import StoreOptions, open_store

def move_on(found):
    assert len(found) in (0, 100) and len({record.weight for record in found.values()}) <= 1
    count = int(max((record.weight for record in found.values()), default=0)) + 1
    time.sleep(0.02)
    return dict.fromkeys(keys) | {key: Record(key, count, 0, 1e9) for key in keys[count % 2 :: 2]}

store = open_store(StoreOptions(**json.loads(sys.argv[1]), timeout=10), create=True)
print(flush=True)
sys.stdin.read()
for turn in range(5):
    keys = [RecordKey("GLOBAL", "!reports@site", f"r:{turn}:{number}") for number in range(200)]
    store.change(keys, lambda found: {})
    store.change(keys, move_on)
    store.change(keys, move_on)
"""


def test_processes_that_change_the_same_missing_records_lose_nothing(store, settings):
    command = [sys.executable, "-c", MOVE_ON, json.dumps(settings)]
    writers = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(6)]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.close()
    assert [writer.wait() for writer in writers] == [0] * 6
    assert [record.weight for record in store.records()] == [12] * 500

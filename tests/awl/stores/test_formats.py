"""Format 1, byte for byte. These literals are what releases have stored: add to them, never change them."""

import sqlite3
from contextlib import closing

import lmdb
import pytest

from awl import Headers, Message, Policy
from awl.history import SITE, Entry, EntrySlot
from awl.judge import Scorer
from awl.reading.facts import read_facts
from awl.records import Record, RecordKey, fit
from awl.stores import StoreOptions, open_store
from awl.stores.dbm.berkeley import BerkeleyFile
from awl.stores.overlay import OverlayStore

PLAIN = Entry(EntrySlot(SITE, "ann@example.com", "198.51"), 2, 6.5, 1e9)
SIGNED = Entry(EntrySlot("bo", "\udce9@example.com", "none", "example.com"), 1, -100, 1e9)
RECORD = Record(RecordKey(SITE, "ann@example.com", "address:ip=198.51"), 1.5, 3.0, 1e9, "198.51.100.7")

PAIR = {b"ann@example.com|ip=198.51": b"2", b"ann@example.com|ip=198.51|totscore": b"6.5"}
OURS = {
    b"\0format": b"1",
    b"\0ubo\0\xe9@example.com|by=example.com|ip=none": b"1",
    b"\0ubo\0\xe9@example.com|by=example.com|ip=none|totscore": b"-100",
    b"\0ubo\0\xe9@example.com|by=example.com|ip=none|used": b"1000000000",
    b"\0rGLOBAL\0ann@example.com\0address:ip=198.51": b"1.5 3.0 1000000000.0 198.51.100.7",
}
SQL = """
CREATE TABLE awl (username VARCHAR(100), email VARCHAR(255), signedby VARCHAR(255), ip VARCHAR(40), msgcount BIGINT,
    totscore DOUBLE, last_hit TIMESTAMP, PRIMARY KEY (username, email, signedby, ip));
INSERT INTO awl VALUES ('GLOBAL', 'ann@example.com', '', '198.51', 2, 6.5, '2001-09-09 01:46:40'),
    ('bo', '!E9@example.com', 'example.com', 'none', 1, -100, '2001-09-09 01:46:40');
CREATE TABLE awl_records_v1 (username VARCHAR(80), owner VARCHAR(200), name VARCHAR(120), weight DOUBLE, total DOUBLE,
    time DOUBLE, note VARCHAR(45), PRIMARY KEY (username, owner, name));
INSERT INTO awl_records_v1 VALUES ('GLOBAL', 'ann@example.com', 'address:ip=198.51', 1.5, 3, 1e9, '198.51.100.7');
"""


def write_lmdb(path, pairs):
    with lmdb.open(path, subdir=False) as env, env.begin(write=True) as transaction:
        transaction.cursor().putmulti(pairs.items())


@pytest.mark.parametrize("kind", ["lmdb", "berkeley", "sqlite", "redis"])
def test_format_1_opens_whole(kind, new_store, request):
    url = new_store(kind)["url"]
    if kind == "lmdb":
        write_lmdb(url, PAIR | OURS | {b"ann@example.com|ip=198.51|used": b"1000000000"})
    elif kind == "berkeley":
        BerkeleyFile.write_new(url, 0o600, PAIR.items())
        write_lmdb(url + ".awl-milter", OURS | {b"\0dann@example.com|198.51": b"1000000000 2"})
    elif kind == "sqlite":
        with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as connection:
            connection.executescript(SQL)
    else:
        client = request.getfixturevalue("redis").client()
        client.hset(b"awl:1:{725bd90e}e\0GLOBAL\0ann@example.com", "198.51|", "2 6.5 1000000000")
        client.hset(b"awl:1:{4e05d06f}e\0bo\0\xe9@example.com", "none|example.com", "1 -100 1000000000")
        client.set(
            b"awl:1:{725bd90e}r\0GLOBAL\0ann@example.com\0address:ip=198.51", "1.5 3.0 1000000000.0 198.51.100.7"
        )
    with closing(open_store(StoreOptions(url))) as store:
        assert (sorted(store.entries()), list(store.records())) == ([PLAIN, SIGNED], [RECORD])
        assert [*store.find(PLAIN.slot), *store.find(SIGNED.slot)] == [PLAIN, SIGNED]


def test_the_names_of_records_and_of_shortened_text():
    lines = {
        "Received": "from a ([198.51.100.7])",
        "From": "ann@example.com",
        "X-Spam-Score": "1",
        "Message-ID": "<1@a>",
    }
    store = OverlayStore()
    for model in ("awl", "reputation"):
        scorer = Scorer(Policy(model=model))
        facts = read_facts(Message(Headers(lines.items()), time=1e9), scorer.policy)
        scorer.decide(facts, store)
        scorer.report_by_admin(facts, True, store)
        scorer.report_by_user(facts, True, store, "bo")
    message = "c4376abd528cc0235adff181"
    assert {record.key.name for record in store.records(("GLOBAL", "ann@example.com"))} == {
        *(f"{kind}:{message}" for kind in ("seen", "report:awl")),
        "address:ip=198.51",
    }
    parts = sorted(
        record for record in store.records(("GLOBAL", "!reports@site")) if "08ec7bc978adb677" in record.key.name
    )
    assert [part.key.name for part in parts] == [
        "page:08ec7bc978adb677",
        *(f"row:08ec7bc978adb677:0:0{number}" for number in range(4)),
    ]
    assert "".join(part.note for part in parts[1:]) == (
        '[1,"c4376abd528cc023","bo","spam",1000000000.0,"ann@example.com","ann@example.com","ip=198'
        '.51","",1,1,1,0,0,0,0,0.0,"",0.0,null,"","",0,"",""]'
    )
    assert "".join(trait.id for trait in facts.traits) == (
        "09odxLLaYsAexLLh3dnnmy9mCaCwx0T1992eR3RM4RM9qh9Mm53d8dI8vF8wX61073d9XV9hq9bH9TY"
    )
    assert fit("x" * 300, 40) == "xxxxxx!~0d4e2ca9e9cbced7a7a5380eb29e1a37"

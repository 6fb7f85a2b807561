"""A message on a server: one round trip, exact under contention, and nothing left in the session."""

import random
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pytest

from awl import Policy
from awl.history import SITE, Entry
from awl.judge import Scorer
from awl.reading.facts import read_facts
from awl.records import Record, record_key
from awl.stores.base import Update
from awl.stores.errors import StoreError
from awl.stores.table import TableStore
from awl_milter.stats.tally import count_report
from tests.support.databases import Mariadb
from tests.support.mail import fields, message
from tests.support.process import free_port, need, wait_for
from tests.support.relay import Relay
from tests.support.sql import ANN, database_of, old_table, opened
from tests.support.stores import content, nearly, observe, random_update
from tests.support.story import Story, scanned

MYISAM = old_table(signedby=True, last_hit=True, engine="ENGINE=MyISAM CHARSET=latin1")
OWN, SHARED = record_key(SITE, ANN.address, "address:x"), record_key(SITE, "net=198", "wide")
RECEIPT = Record(OWN._replace(name="seen:1"), 1.0, 1.0, 1e9)


@pytest.fixture(params=["postgresql", "pgbouncer", "mysql", "myisam"])
def database(request, new_store):
    database = database_of(request.param.replace("myisam", "mysql"), request, new_store)
    database.myisam = request.param == "myisam"
    if database.myisam:
        database.sql(MYISAM)
    return database


@pytest.fixture
def relay(database):
    with closing(Relay(database.server.port)) as relay:
        yield relay


@pytest.fixture
def relayed(database, relay):
    in_clear = "?ssl_disabled=1" * (database.kind == "mysql")
    with opened(relay.before(database.url) + in_clear) as store:
        yield store


@pytest.mark.parametrize(
    "policy", [Policy(), Policy(count_once=True), Policy(model="reputation")], ids=["awl", "count_once", "reputation"]
)
def test_a_message_is_one_round_trip_with_no_session_state(database, relay, relayed, policy):
    relayed.probe(records=True)
    scorer, mail = Scorer(policy), [message() for _ in range(8)]
    counts = []
    for one in (*mail, mail[-1], message(sender="new@example.org")):
        facts = read_facts(one, policy)
        sent, *more = relay.during(lambda facts=facts: counts.append(scorer.decide(facts, relayed).count))
        assert not more or (policy.model == "reputation" and counts[-1] < 2)  # a stranger's traits are read too
        assert b"awl_records_v1" in sent
        assert not re.search(rb"RELEASE_ALL|SESSION|PREPARE|advisory_lock|SET @", sent)
        assert (b"GET_LOCK" in sent) == database.myisam
    assert counts == [*range(8), 8 if policy == Policy() else 7, 0]


def test_a_connection_that_died_while_idle_costs_no_message(database):
    with database.open() as store:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: observe(store, ANN, 1), range(20)))
        database.server.stop()
        database.server.start()
        assert [observe(store, ANN, 1).messages for _ in range(5)] == [20, 21, 22, 23, 24]


@pytest.mark.parametrize("lost", ["request", "answer"])
def test_a_connection_that_breaks_in_a_message_never_counts_it_twice(relay, relayed, lost):
    relayed.probe(records=True)
    relay.lose = lost
    relayed.update(Update(receipt=RECEIPT, slot=ANN, score=1))
    assert relayed.find(ANN)[0].messages == 1
    relay.lose = lost
    with pytest.raises(StoreError):
        observe(relayed, ANN, 1)
    assert wait_for(lambda: relayed.find(ANN)[0].messages == (1 if lost == "request" else 2), "the count")


def test_the_script_treats_damaged_entries_as_the_rule_in_python_does(database, folder):
    chance = random.Random(1)
    with database.open() as store, opened(f"sqlite:///{folder}/model") as model:
        for _ in range(150):
            update = random_update(chance)
            if update.slot and chance.random() < 0.3:
                for each in (store, model):
                    each.merge([Entry(update.slot, 0, 9.0)], overwrite=True)
            got, expected = store.update(update), model.update(update)
            assert content(got.entries, got.records.values()) == nearly(expected.entries, expected.records.values())
            assert got.receipt == expected.receipt
        assert content(store.entries(), store.records()) == nearly(model.entries(), model.records())


def contend(stores):
    """Six threads meet each new sender at once: plain, signed from two networks, with a move, and as copies."""

    def send(number):
        store, turn = stores[number % len(stores)], number // 6
        slot = ANN._replace(address=f"{turn}@example.com")
        if turn % 4 == 1:
            slot = slot._replace(signer="example.com", base=f"198.{number % 2}")
        receipt = RECEIPT._replace(key=record_key(SITE, slot.address, "seen:1")) if turn % 4 == 3 else None
        adds = [Record(SHARED, 1.0, 1.0, 1e9)] if turn % 8 > 3 else []
        before = store.update(Update(adds=adds, receipt=receipt, slot=slot, score=1))
        return sum(entry.messages for entry in before.entries)

    stores[0].merge([Entry(ANN._replace(address=f"{n}@example.com", base="none"), 10, 10) for n in range(2, 80, 4)])
    with ThreadPoolExecutor(6) as pool:
        counts = list(pool.map(send, range(480)))
    expected = [list(range(6)), list(range(6)), list(range(10, 16)), [0, 1, 1, 1, 1, 1]]
    assert [sorted(counts[start : start + 6]) for start in range(0, 480, 6)] == expected * 20
    assert stores[0].find_records([SHARED])[SHARED].weight == 10 * (6 + 6 + 6 + 1)


def test_new_senders_are_counted_exactly_under_contention(database):
    with database.open(timeout=10) as store:
        contend([store])


def test_galera_which_refuses_named_locks(folder):
    cluster = [
        "--wsrep-on=ON",
        f"--wsrep-provider={need('/usr/lib/galera/libgalera_smm.so')}",
        "--wsrep-cluster-address=gcomm://",
        "--wsrep-node-address=127.0.0.1",
        f"--wsrep-provider-options=gmcast.listen_addr=tcp://127.0.0.1:{free_port()};gcache.size=8M",
        "--binlog-format=ROW",
    ]
    with Mariadb(folder / "galera", *cluster) as server, opened(server.empty_store(), timeout=10) as store:
        assert server.sql("mysql", "SHOW STATUS LIKE 'wsrep_ready'") == [("wsrep_ready", "ON")]
        store.probe(records=True)
        contend([store])
        assert store.replace(SITE, "0@example.com", []) == 1
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: store.change([OWN], partial(count_up, [OWN])), range(20)))
        assert store.find_records([OWN])[OWN].weight == 20


def test_a_message_waits_for_a_lock_no_longer_than_the_timeout(database):
    def hold(found):
        started = time.monotonic()
        with pytest.raises(StoreError, match=r"(?i)lock|maximum statement execution time"):
            other.update(Update(adds=[Record(OWN, 1, 1, 1e9)], slot=ANN, score=1))
        waited.append(time.monotonic() - started)
        return {}

    waited = []
    with database.open() as store, database.open(timeout=1) as other:
        store.merge([Record(OWN, 1, 1, 1e9)])
        store.change([OWN], hold)
        assert waited[0] < 20  # InnoDB's own limit is 50 seconds, and PostgreSQL has none
        assert (other.find_records([OWN])[OWN].weight, observe(other, ANN, 1)) == (1, (0, 0))


def count_up(keys, found):
    return {key: Record(key, found[key].weight + 1 if key in found else 1, 0, 1e9) for key in keys}


@pytest.mark.parametrize("size", [1, 250, 2000])
def test_a_change_is_two_round_trips(database, relay, relayed, size):
    relayed.probe(records=True)
    keys = [OWN._replace(name=f"r:{number}") for number in range(size)]
    for change in (
        partial(count_up, keys),
        lambda found: {},
        lambda found: count_up(keys, found) | dict.fromkeys(keys[::2]),
    ):
        read, write = relay.during(partial(relayed.change, keys, change))
        assert (b"GET_LOCK" in read) == (b"RELEASE_LOCK" in write) == database.myisam
    assert {record.key: record.weight for record in relayed.records()} == dict.fromkeys(keys[1::2], 2)


def test_a_change_that_fails_keeps_nothing_and_frees_its_locks(database):
    refused = Record(RECEIPT.key, 1, 1, None)
    with database.open() as store, database.open() as other:
        store.merge([Record(OWN, 1, 1, 1e9)])
        with pytest.raises(KeyError):
            store.change([OWN], lambda found: found[SHARED])
        with pytest.raises(StoreError):
            store.change([OWN, refused.key], lambda found: count_up([OWN], found) | {refused.key: refused})
        other.change([OWN], partial(count_up, [OWN]))
        assert list(store.records()) == [Record(OWN, 2, 0, 1e9)]


def test_a_change_waits_for_another_no_longer_than_the_timeout(database):
    def hold(found):
        started = time.monotonic()
        with pytest.raises(StoreError, match=r"(?i)lock"):
            other.change([OWN], lambda found: pytest.fail("it was let in"))
        assert time.monotonic() - started < 20
        return {}

    with database.open() as store, database.open(timeout=1) as other:
        store.change([OWN], hold)


def test_a_change_excludes_messages_and_the_change_of_earlier_releases(database):
    """Those ran `TableStore.change` on a server too."""
    keys = [OWN._replace(name=f"r:{number}") for number in range(20)]
    change = partial(count_up, keys)
    with database.open(timeout=20) as store, ThreadPoolExecutor(3) as pool:
        store.probe(records=True)
        ways = [
            partial(store.change, keys, change),
            partial(store._retry_on_conflict, partial(TableStore.change, store, keys, change)),
            partial(store.update, Update(adds=list(change({}).values()))),
        ]
        list(pool.map(lambda way: way(), ways * 20))
        assert [record.weight for record in store.records()] == [60] * 20


def test_changes_that_all_insert_into_one_gap_take_turns(database):
    def slowly(keys, found):
        time.sleep(0.02)
        return count_up(keys, found)

    def send(turn):
        keys = [OWN._replace(name=f"r:{turn:02}:{number}") for number in range(200)]
        calls = []
        store.change(keys, lambda found: calls.append(turn) or slowly(keys, found))
        return len(calls)

    with database.open(timeout=10) as store, ThreadPoolExecutor(6) as pool:
        store.probe(records=True)
        assert list(pool.map(send, range(30))) == [1] * 30
        assert store.size().records == 30 * 200


on_postgresql = pytest.mark.parametrize("database", ["postgresql"], indirect=True)


@on_postgresql
def test_a_users_whole_report_is_ten_round_trips_at_most(relay, relayed):
    def report(mail, spam):
        facts, by = story.copy_of(mail), "bo@example.test"
        outcomes.append(story.scorer.report_by_user(facts, spam, relayed, by))
        count_report(relayed, story.policy, facts, spam, by, outcomes[-1])

    relayed.probe(records=True)
    story, outcomes = Story(relayed), []
    mail = [story.mail(1, auth="pass") for _ in range(12)]
    trips = [len(relay.during(partial(report, one, spam))) for spam in (True, False) for one in mail]
    assert outcomes == ["new"] * 12 + ["withdrawn"] * 12
    assert max(trips) <= 10, trips


class OneWrite(list):
    """As a relay's trips, it holds back every write about a sender but the first, until it is opened."""

    def __init__(self, address):
        super().__init__()
        self._address, self.writes, self.opened = address.encode(), 0, threading.Event()

    def append(self, sent):
        if self._address in sent and re.search(rb"INSERT|UPDATE|DELETE", sent):
            self.writes += 1
            if self.writes > 1:
                self.opened.wait(60)
        super().append(sent)


@on_postgresql
def test_serve_replies_after_one_write_and_makes_the_rest_soon_after(database, relay, site):
    def weight(address, kind):
        return sum(record.weight for record in store.records((SITE, address)) if record.key.name.startswith(kind))

    look = [("X-Mailer", "Bulk"), ("Content-Type", "text/html")]
    with database.open() as store:
        story = Story(store)
        story.now = time.time()
        story.with_good_mail(20)
        for number in range(3):
            story.report(story.mail(4, f"pest@spam{number}.example", ip="203.0.113.9", extra=look), by=None)
        for name, scores in {"heir": [0, 0], "rescued": [0] * 4 + [6, 0], "run": [0, 9, 9], "read": [0]}.items():
            for score in scores:
                story.mail(score, f"{name}@example.com")
        story.scorer.save_counts(store)
        site.configure(
            awl={"model": "reputation", "origin": "trusted"}, store={"url": relay.before(database.url), "timeout": 5}
        ).start()
        for address, kind, to, ip, extra in [
            ("heir@example.com", "inherited:", "bo", "198.51.100.7", [scanned(0, "pass")]),
            ("rescued@example.com", "kept:", "bo", "198.51.100.7", [scanned(6)]),
            ("lifted@spam.example", "lifted:", "bo", "203.0.113.9", [*look, scanned(4.5)]),
            ("run@example.com", "run:", "bo", "198.51.100.7", [scanned(0)]),
            ("read@example.com", "readers:", "cy", "198.51.100.7", [scanned(0)]),
        ]:
            before = weight(address, kind)
            relay.trips = gate = OneWrite(address)
            try:
                status = site.send(fields(None, address, ip, extra), recipients=[f"{to}@example.test"])
                assert "delta" in status and "skipped" not in status, (address, status)
                wait_for(lambda gate=gate: gate.writes > 1, f"a later write for {address}")
                assert weight(address, kind) == before
            finally:
                gate.opened.set()
            wait_for(lambda a=address, k=kind, old=before: abs(weight(a, k) - old) > 0.5, f"{kind} of {address}")

"""A message on a server: one round trip, exact under contention, and nothing left in the session."""

import random
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from awl import Policy
from awl.history import SITE, Entry
from awl.judge import Scorer
from awl.reading.facts import read_facts
from awl.records import Record, record_key
from awl.stores.base import Update
from awl.stores.errors import StoreError
from tests.support.databases import Mariadb
from tests.support.mail import message
from tests.support.process import free_port, need, wait_for
from tests.support.relay import Relay
from tests.support.sql import ANN, database_of, old_table, opened
from tests.support.stores import content, nearly, observe, random_update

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

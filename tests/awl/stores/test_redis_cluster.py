"""A message on a real cluster: one round, and counted once whatever the nodes do."""

import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from awl.history import DAY, SITE, EntrySlot
from awl.records import SEEN, Record, RecordKey
from awl.stores import StoreOptions, open_store
from awl.stores.base import Update
from awl.stores.errors import StoreError
from tests.support.databases import RedisCluster
from tests.support.process import wait_for

NOW, TIMEOUT = 1_700_000_000.0, 0.5
ANN = EntrySlot(SITE, "ann@example.com", "198.51")
OWNERS = [ANN.address, "bob@example.org", *(f"net={number}" for number in range(7))]
KEYS = [RecordKey(SITE, owner, name) for owner in OWNERS for name in ("a", "b")]


def message(name, total=1.0, when=NOW, keys=KEYS, note=""):
    adds = [Record(key, 1.0, total, when, note) for key in keys]
    receipt = Record(RecordKey(SITE, ANN.address, f"{SEEN}{name}"), 1.0, total, when)
    return Update(10 * DAY, adds, [key._replace(name="reported") for key in keys], receipt, slot=ANN)


def weights(store):
    found = store.find_records(KEYS)
    return [found[key].weight if key in found else 0 for key in KEYS]


def content(cluster):
    clients = [cluster.client(port) for port in cluster.ports]
    return {
        key: client.get(key) if b"}r" in key else client.zrange(key, 0, -1)
        for client in clients
        for key in client.scan_iter()
    }


def node_of(cluster, owner):
    """Which node holds the owner's records."""
    return next(n for n, port in enumerate(cluster.ports) if cluster.client(port).keys(f"*\0{owner}\0*"))


@contextmanager
def rounds():
    """The ports written to in each round. A round ends when any socket gives a reply."""
    found, writing = [], False

    def watch(name):
        real = getattr(socket.socket, name)

        def method(self, *arguments):
            nonlocal writing
            result = real(self, *arguments)
            if name == "sendall":
                if not writing:
                    found.append(set())
                found[-1].add(self.getpeername()[1])
            writing = name == "sendall"
            return result

        return method

    with pytest.MonkeyPatch.context() as patch:
        for name in ("sendall", "recv", "recv_into"):
            patch.setattr(socket.socket, name, watch(name))
        yield found


@pytest.fixture
def store(cluster):
    """With one message in it, and so connected to every node."""
    with closing(open_store(StoreOptions(cluster.empty_store(), timeout=TIMEOUT))) as store:
        store.update(message("first"))
        yield store


@pytest.fixture
def spare(folder):
    """The same, on a cluster that a test may damage."""
    with (
        RedisCluster(folder / "cluster", replicas=0) as cluster,
        closing(open_store(StoreOptions(cluster.empty_store(), timeout=TIMEOUT))) as store,
    ):
        store.update(message("first"))
        yield cluster, store


def test_a_message_is_one_round_unless_it_is_new_and_adds_to_other_owners(cluster, store):
    own = message("third")._replace(adds=[])
    for update, expected in ((message("second"), 2), (message("second"), 1), (own, 1)):
        with rounds() as seen:
            store.update(update)
        assert len(seen) == expected and seen[0] == set(cluster.ports)
        assert weights(store) == [2] * len(KEYS)


def test_a_copy_leaves_no_trace_though_it_is_later_and_came_another_way(cluster, store):
    before = content(cluster)
    elsewhere = [RecordKey(SITE, owner, "a") for owner in ("net=new", "new@example.org")]
    store.update(message("first", 0.1, NOW + DAY, KEYS + elsewhere, "other"))
    assert content(cluster) == before


def test_messages_and_copies_see_what_they_see_in_a_file(store, folder):
    updates = [message(n % 4, n / 3, NOW + n % 5 * DAY, KEYS[n % 3 :], f"note{n}") for n in range(12)]
    with closing(open_store(StoreOptions(str(folder / "list")), create=True)) as file:
        file.update(message("first"))
        for update in [*updates, message("last")]:
            assert store.update(update) == file.update(update)


def test_the_entry_may_have_another_owner_than_the_receipt(store):
    tagged = ANN._replace(address="ann+shop@example.com")
    found = [store.update(message(name)._replace(slot=tagged, score=2.0)) for name in ("second", "second", "third")]
    assert [[entry[1:3] for entry in one.entries] for one in found] == [[], [(1, 2.0)], [(1, 2.0)]]


def test_copies_that_race_count_once(cluster):
    def send(number):
        name = number // 4
        keys = [*KEYS, RecordKey(SITE, f"net=only{name}", "a")]
        if name >= 50:  # a late copy, by a way that no first came
            name, keys = name - 50, [*KEYS, RecordKey(SITE, "net=never", "a")]
        return store.update(message(name, 0.3, NOW + name * 3600, keys)).receipt is None

    with closing(open_store(StoreOptions(cluster.empty_store()))) as store, ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(send, range(200))) == 50
        assert sum(pool.map(send, range(200, 400))) == 0
        records = [record for record in store.records() if not record.key.name.startswith(SEEN)]
    weight = sum(0.5 ** (hours / 240) for hours in range(50))
    assert len(records) == len(KEYS) + 50
    for record in records:
        expected = (weight, 0.3 * weight, NOW + 49 * 3600) if record.key in KEYS else (1, 0.3, record.time)
        assert record[1:4] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("nodes", [[0], [1], [2], [0, 1, 2]])
def test_nodes_that_have_lost_the_script_are_given_it(cluster, store, nodes):
    for _ in ("new", "copy"):
        for node in nodes:
            cluster.client(cluster.ports[node]).script_flush()
        store.update(message("second"))
        assert weights(store) == [2] * len(KEYS)
    with rounds() as seen:
        store.update(message("third"))
    assert len(seen) == 2


def test_a_slot_that_moves_is_followed(spare):
    cluster, store = spare
    lone = RecordKey(SITE, "net=lone", "a")

    def send(name):
        return store.update(message(name, keys=[*KEYS, lone])._replace(reads=())).records.get(lone)

    send("second")
    at = node_of(cluster, lone.owner)
    source, target, third = (cluster.client(cluster.ports[(at + step) % 3]) for step in range(3))
    (key,) = source.keys("*net=lone*")
    slot, (old, new) = source.cluster("keyslot", key), (node.cluster("myid") for node in (source, target))
    target.cluster("setslot", slot, "importing", old)
    source.cluster("setslot", slot, "migrating", new)
    source.migrate("127.0.0.1", cluster.ports[(at + 1) % 3], key, 0, 5000)
    assert [send(name).weight for name in ("asked", "asked")] == [1, 2]
    for node in (target, source, third):
        node.cluster("setslot", slot, "node", new)
    assert [send(name).weight for name in ("moved", "moved")] == [2, 3]
    assert {"errorstat_ASK", "errorstat_MOVED"} <= source.info("errorstats").keys()
    with rounds() as seen:
        assert send("settled").weight == 3
    assert len(seen) == 2 and weights(store) == [5] * len(KEYS)


@pytest.mark.parametrize("hung", ["the sender's", "the others"])
def test_nodes_that_hang_cost_one_timeout_and_get_no_call_twice(cluster, store, hung):
    home = node_of(cluster, ANN.address)
    stopped = [home] if hung == "the sender's" else [node for node in range(3) if node != home]
    try:
        for node in stopped:
            cluster.processes[node].send(signal.SIGSTOP)
        started = time.monotonic()
        with pytest.raises(StoreError, match="Timeout"):
            store.update(message("second"))
        assert TIMEOUT <= time.monotonic() - started < 1.9 * TIMEOUT
    finally:
        for node in stopped:
            cluster.processes[node].send(signal.SIGCONT)
    # The sender's node runs its call, at the latest when it wakes. The others were only read.
    expected = [2 if key.owner == ANN.address else 1 for key in KEYS]
    wait_for(lambda: weights(store) == expected, lambda: weights(store), 5)
    assert store.update(message("second")).receipt
    assert weights(store) == expected


def test_while_a_node_is_dead_nothing_is_written_to_the_rest(spare):
    cluster, store = spare
    dead = (node_of(cluster, ANN.address) + 1) % 3
    cluster.processes[dead].stop(signal.SIGKILL)
    living = [cluster.client(port) for node, port in enumerate(cluster.ports) if node != dead]
    before = [client.info("persistence")["rdb_changes_since_last_save"] for client in living]
    with pytest.raises(StoreError):
        store.update(message("second"))
    assert [client.info("persistence")["rdb_changes_since_last_save"] for client in living] == before

"""What every store must do."""

import json
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from awl.history import DAY, SITE, Entry, EntrySlot
from awl.records import Record, record_key
from awl.stores import open_store
from awl.stores.base import Update
from awl.stores.location import StoreOptions
from awl.stores.overlay import OverlayStore
from tests.conftest import STORES
from tests.support.stores import content, nearly, observe, random_update

ANN = EntrySlot(SITE, "ann@example.com", "198.51")
NOWHERE = ANN._replace(base="none")
ELSEWHERE = ANN._replace(base="203.0")
SIGNED = ANN._replace(signer="example.com")
OWN, SHARED = record_key(SITE, ANN.address, "address:x"), record_key(SITE, "net=198", "wide")
MARK = record_key(SITE, ANN.address, "report:1")
NOW = float(int(time.time()))


@pytest.fixture(params=[*STORES, "redis-unix", "redis-tls", "sentinel"])
def options(request, new_store):
    return StoreOptions(**new_store(request.param), timeout=60)


@pytest.fixture
def store(options):
    with closing(open_store(options, create=True)) as store:
        yield store


def held(store):
    return {entry.slot: (entry.messages, entry.total) for entry in store.entries()}


def update(total, when=NOW, **options):
    return Update(10 * DAY, [Record(key, 1.0, total, when) for key in (OWN, SHARED)], **options)


def test_gives_the_history_before_each_score_and_keeps_it(store, options):
    assert [observe(store, ANN, score) for score in (1.5, -1.5, 0.001)] == [(0, 0), (1, 1.5), (2, 0)]
    with closing(open_store(options)) as again:
        (entry,) = again.find(ANN)
    assert entry[:3] == (ANN, 3, pytest.approx(0.001))
    assert entry.used == pytest.approx(time.time(), abs=60)


def test_networks_addresses_and_users_are_apart(store):
    slots = [
        ANN,
        ELSEWHERE,
        ANN._replace(base="198.5"),
        ANN._replace(user="bo@example.net"),
        ANN._replace(address="an"),
    ]
    slots.append(ANN._replace(base="2001:0DB8:000A:0001:0002:0003:0004:0005"))
    assert [observe(store, slot, 2).messages for slot in slots] == [0] * len(slots)
    assert held(store) == dict.fromkeys(slots, (1, 2))


def test_an_entry_without_a_network_moves_and_the_addresss_others_go(store):
    neighbour, other_list = ANN._replace(address="ann@example.com.example"), ANN._replace(user="bo")
    for slot in (ELSEWHERE, NOWHERE, NOWHERE, neighbour, other_list, ANN._replace(base="local")):
        observe(store, slot, 3)
    assert observe(store, ANN, 1) == (2, 6)
    assert held(store) == {ANN: (3, 7), neighbour: (1, 3), other_list: (1, 3), ANN._replace(base="local"): (1, 3)}


def test_it_does_not_move_to_a_key_with_history_nor_to_local_mail(store):
    for slot in (ANN, NOWHERE):
        observe(store, slot, 3)
    assert observe(store, ANN, 1) == (1, 3)
    assert observe(store, ANN._replace(base="local"), 1) == (0, 0)
    assert held(store)[NOWHERE] == (1, 3)


def test_a_signer_is_summed_across_networks_and_unseen_by_unsigned_mail(store):
    observe(store, SIGNED, 1)
    observe(store, SIGNED._replace(base="203.0"), 2)
    observe(store, SIGNED._replace(signer="mail.example.com"), 50)
    assert observe(store, SIGNED._replace(base="192.0"), 4) == (2, 3)
    assert observe(store, SIGNED, 8) == (3, 7)
    assert observe(store, ANN, 9) == (0, 0)
    assert held(store)[SIGNED] == (2, 9)


@pytest.mark.parametrize(
    "stem",
    ["x" * 3000, "\udce9\udcff", "é", "é" * 400, "\udce9" * 200, "a%_\\{b}*[x] ?:", "\U0001f600", "\x01"],
    ids=["long", "8-bit", "utf-8", "long utf-8", "long 8-bit", "wildcards", "astral", "control"],
)
def test_odd_addresses_work_and_stay_apart(store, stem):
    one, two, plain = (ANN._replace(address=f"{name}@example.com") for name in (stem + "1", stem + "2", "e1"))
    assert [observe(store, slot, 1).messages for slot in (one, two, plain, one)] == [0, 0, 0, 1]
    listed = list(store.entries())
    assert sorted(entry.messages for entry in listed) == [1, 1, 2]
    assert len(stem) > 99 or {entry.slot for entry in listed} == {one, two, plain}
    assert store.replace(*one[:2], []) == 1
    assert len(store.discard(listed)) == 2
    assert held(store) == {}


def test_replace_takes_an_addresss_entries_and_records(store):
    for slot in (ANN, SIGNED, ELSEWHERE, ANN._replace(user="bo")):
        observe(store, slot, 1)
    store.update(update(1))
    assert store.replace(SITE, ANN.address, [Entry(NOWHERE, 1, -100, NOW)]) == 4
    assert held(store) == {NOWHERE: (1, -100), ANN._replace(user="bo"): (1, 1)}
    assert [record.key for record in store.records()] == [SHARED]


def test_merge_keeps_the_fuller_entry_with_its_date(store):
    old = NOW - 100 * DAY
    for _ in range(2):
        store.merge([Entry(ANN, 5, 10.5, old), Entry(SIGNED, 1, 2, old), Record(OWN, 2.5, 3.5, old, "198.51.100.7")])
    lesser = [Entry(ANN, 4, 99, NOW), Record(OWN, 9, 9, old - 1)]
    assert store.merge([*lesser, Entry(SIGNED, 1, 2, old)]) == lesser
    assert sorted(store.entries()) == [Entry(ANN, 5, 10.5, old), Entry(SIGNED, 1, 2, old)]
    assert list(store.records((SITE, ANN.address))) == [Record(OWN, 2.5, 3.5, old, "198.51.100.7")]


def test_merge_can_overwrite(store):
    store.merge([Entry(ANN, 5, 10.5, NOW), Record(OWN, 2.5, 3.5, NOW)])
    lesser = [Entry(ANN, 4, 99, NOW - DAY), Record(OWN, 9, 9, NOW - DAY)]
    assert store.merge(lesser, overwrite=True) == []
    assert [*store.entries(), *store.records()] == lesser


def test_discard_spares_what_has_learned_since(store):
    observe(store, ANN, 1)
    observe(store, ELSEWHERE, 1)
    store.update(update(1))
    read = [*store.entries(), *store.records()]
    observe(store, ANN, 1)
    store.update(Update(adds=[Record(OWN, 1, 1, NOW + 1)]))
    assert {item[0] for item in store.discard(read)} == {ELSEWHERE, SHARED}
    assert held(store) == {ANN: (2, 2)}


def test_a_walk_gives_every_entry_once_while_they_are_deleted(store):
    slots = {EntrySlot(SITE, f"u{n // 3}@example.com", f"198.{n % 3}") for n in range(4500)}
    store.merge([Entry(slot, 1, 1, NOW) for slot in slots])
    seen = []
    for entry in store.entries():
        seen.append(entry)
        if len(seen) % 500 == 0:
            store.discard(seen[-500:])
    assert sorted(entry.slot for entry in seen) == sorted(slots)
    store.compact()
    store.probe()
    assert held(store) == {}


def test_records_fade_whatever_the_order_of_their_times(store):
    store.update(update(8, NOW - 10 * DAY))
    assert store.update(update(2)).records[OWN] == Record(OWN, 1, 8, NOW - 10 * DAY)
    store.update(update(4, NOW - 20 * DAY))
    assert store.find_records([OWN, SHARED, MARK]) == {key: Record(key, 1.75, 7, NOW) for key in (OWN, SHARED)}
    assert held(store) == {}


def test_an_update_with_a_receipt_counts_once(store):
    first = Record(MARK, 1, 5, NOW)
    assert store.update(update(5, receipt=first)).receipt is None
    again = store.update(update(7, receipt=first._replace(total=7)))
    assert (again.receipt, again.records[SHARED].total) == (first, 5)
    assert store.find_records([SHARED])[SHARED][1:3] == (1, 5)


def test_an_update_reads_an_entry_and_a_correction_adds_to_it_once(store):
    observe(store, NOWHERE, 3)
    assert [entry[:3] for entry in store.update(update(1, slot=ANN)).entries] == [(NOWHERE, 1, 3)]
    observe(store, ANN, 1)
    for total, expected in ((100, 104), (100, 104), (-100, -96)):
        store.correct(ANN, total, Record(MARK, 1, total, NOW))
        assert held(store) == {ANN: (3, expected)}


def test_an_overlay_reads_through_and_writes_nothing(store):
    for slot in (NOWHERE, SIGNED._replace(address="cy@example.com")):
        observe(store, slot, 4)
    store.update(update(1))
    before = held(store), list(store.records())
    overlay = OverlayStore(store)
    assert [observe(overlay, slot, 1) for slot in (ANN, ANN, ELSEWHERE)] == [(1, 4), (2, 5), (0, 0)]
    assert [observe(overlay, EntrySlot(SITE, "cy@example.com", "203.0", "example.com"), 1) for _ in "12"] == [
        (1, 4),
        (2, 5),
    ]
    assert [overlay.update(update(1)).records[OWN].weight for _ in "12"] == [1, 2]
    assert (held(store), list(store.records())) == before


ADD_300 = """
import json, sys
from awl.stores import StoreOptions, open_store
from awl.history import EntrySlot
from awl.stores.base import Update
sys.stdin.read()
store = open_store(StoreOptions(**json.loads(sys.argv[1])), create=True)
update = Update(slot=EntrySlot("GLOBAL", "ann@example.com", "198.51"), score=0.5)
print([sum(entry.messages for entry in store.update(update).entries) for _ in range(300)])
"""


def test_four_processes_lose_no_count_and_never_read_the_same_one(options):
    command = [sys.executable, "-c", ADD_300, json.dumps(vars(options))]
    writers = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(4)]
    for writer in writers:
        writer.stdin.close()  # they start together, and race to create the store too
    counts = [json.load(writer.stdout) for writer in writers]
    assert [writer.wait() for writer in writers] == [0] * 4
    assert sorted(count for part in counts for count in part) == list(range(1200))
    with closing(open_store(options)) as store:
        assert held(store) == {ANN: (1200, 600)}


def test_threads_share_a_store(store):
    def work(_):
        store.update(update(1))
        return observe(store, ANN, 1).messages

    with ThreadPoolExecutor(6) as pool:
        assert sorted(pool.map(work, range(120))) == list(range(120))
    assert store.find_records([SHARED])[SHARED].weight == 120


def test_a_change_is_atomic_and_can_remove(store):
    def count_up(found):
        return {OWN: Record(OWN, found[OWN].weight + 1 if OWN in found else 1, 0, NOW), MARK: None}

    store.merge([Record(MARK, 1, 1, NOW)])
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: store.change([OWN, MARK], count_up), range(60)))
    assert list(store.records((SITE, ANN.address))) == [Record(OWN, 60, 0, NOW)]


def test_a_correction_moves_nothing_and_can_be_taken_back(store):
    def correct(score):
        earlier = store.correct(ANN, score, Record(MARK, 1, score or 0, NOW))
        return earlier and earlier.total, held(store).get(ANN)

    observe(store, NOWHERE, 1)
    assert [correct(100), correct(None), correct(None)] == [(None, (1, 100)), (100, None), (None, None)]
    store.correct(ANN, 3)
    assert [correct(100), correct(None)] == [(None, (2, 103)), (100, (1, 3))]
    assert held(store)[NOWHERE] == (1, 1) and not list(store.records())


def test_on_seeded_cases_every_store_does_what_the_rule_in_python_does(store):
    """SQL and Redis each have the rule again, as a script."""
    chance, model = random.Random(1), OverlayStore()
    for _ in range(400):
        step = random_update(chance)
        if step.slot and chance.random() < 0.15:
            score = chance.choice([100.0, -100.0, None])
            receipt = Record(record_key(SITE, step.slot.address, f"report:{step.slot.place}"), 1.0, score or 0.0, NOW)
            assert store.correct(step.slot, score, receipt) == model.correct(step.slot, score, receipt)
        got, expected = store.update(step), model.update(step)
        assert content(got.entries, got.records.values()) == nearly(expected.entries, expected.records.values())
        assert got.receipt == expected.receipt
    assert content(store.entries(), store.records()) == nearly(model.entries(), model.records())


def test_it_knows_its_size(store):
    assert store.size() == (0, 0, True)
    for slot in (
        ANN,
        ANN,
        ELSEWHERE,
        SIGNED,
        ANN._replace(user="bo"),
        ANN._replace(address="x" * 300 + "@example.com"),
    ):
        observe(store, slot, 1)
    store.update(update(1))
    assert store.size() == (5, 2, True)


@pytest.mark.parametrize("kind", ["lmdb", "redis"])
def test_the_size_of_more_than_a_page_or_a_sample(new_store, kind):
    with closing(open_store(StoreOptions(**new_store(kind)), create=True)) as store:
        store.merge([Entry(ANN._replace(address=f"{n}@example.com"), 1, 1.0, NOW) for n in range(21_000)])
        store.merge([Record(SHARED._replace(name=str(n)), 1.0, 1.0, NOW) for n in range(7_000)])
        entries, records, exact = store.size()
    assert exact == (kind == "lmdb")
    assert (entries, records) == pytest.approx((21_000, 7_000), rel=0 if exact else 0.04)


def test_a_batch_finds_what_it_has_added_and_not_what_it_has_removed(store):
    store.update(update(1.0))
    with store.batch():
        assert store.update(update(2.0)).records[SHARED].total == 1.0
        assert store.update(update(4.0)).records[SHARED].total == 3.0
        store.update(update(8.0, receipt=Record(MARK, 1.0, 8.0, NOW)))
        store.replace(SITE, ANN.address, [])
        assert list(store.find_records([OWN, SHARED, MARK])) == [SHARED]
        found = store.update(update(16.0)).records
        store.discard([found[SHARED]], if_unchanged=False)
        assert list(store.find_records([OWN, SHARED, MARK])) == [OWN]
    assert list(store.records()) == [Record(OWN, 1.0, 16.0, NOW)]


@pytest.mark.parametrize("options", ["lmdb"], indirect=True)
def test_an_lmdb_batch_lists_what_it_holds_back_and_stores_none_of_it_if_it_fails(store):
    with pytest.raises(KeyError), store.batch():
        store.update(update(1.0))
        assert [record.total for record in store.records()] == [1.0, 1.0]
        store.update(update(2.0))
        raise KeyError
    assert not list(store.records())

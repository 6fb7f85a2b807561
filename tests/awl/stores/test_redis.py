import time
from contextlib import closing

import pytest

from awl.history import DAY, SITE, EntrySlot
from awl.records import SEEN, SEEN_DAYS, Record, RecordKey
from awl.stores import StoreOptions, open_store
from awl.stores.base import Update
from tests.support.mail import fields, mbox
from tests.support.stores import observe

ANN = EntrySlot(SITE, "{a}nn@example.com", "198.51")


def test_a_message_is_one_round_trip(redis):
    with closing(open_store(StoreOptions(redis.empty_store()))) as store:
        observe(store, ANN._replace(base="none"), 1)
        client = redis.client()
        before = client.info("stats")["total_reads_processed"]
        for _ in range(20):
            observe(store, ANN, 1)
        assert client.info("stats")["total_reads_processed"] - before in (21, 22)  # with this question


@pytest.mark.parametrize(("days", "ttl"), [(30, 30 * DAY), (0, -1)])
def test_keys_expire_by_ttl_which_each_use_renews(redis, days, ttl):
    with closing(open_store(StoreOptions(redis.empty_store(), ttl_days=days))) as store:
        observe(store, ANN, 1)
        client = redis.client()
        (key,) = client.keys()
        client.expire(key, 50)
        observe(store, ANN, 1)
        assert client.ttl(key) == pytest.approx(ttl, rel=0.001)


def test_all_of_a_senders_keys_share_a_slot_and_expire(cluster, site):
    site.configure(store={"url": cluster.empty_store()})
    mail = site.write("mbox", mbox(fields(1), fields(2, ip="203.0.113.9"), fields(3, ip=None)))
    for model in ("awl", "reputation"):
        site.configure(awl={"model": model}).run("replay", "--learn", mail)
    keys = {key: client.ttl(key) for client in map(cluster.client, cluster.ports) for key in client.scan_iter()}
    anns = [key for key in keys if b"ann@example.com" in key]
    assert len(anns) > 5 and all(ttl > 0 for key, ttl in keys.items() if b"!site" not in key)
    assert len({cluster.client(cluster.ports[0]).cluster("keyslot", key) for key in anns}) == 1


def of_ann(name):
    return Record(RecordKey(SITE, ANN.address, name), 1, 1, time.time())


def test_a_steady_senders_index_sheds_receipts_that_have_expired(redis, monkeypatch):
    start = time.time()
    with closing(open_store(StoreOptions(redis.empty_store()))) as store, monkeypatch.context() as patch:
        for day in range(100):
            patch.setattr(time, "time", lambda day=day: start + day * DAY)
            store.update(Update(adds=[of_ann("address")], receipt=of_ann(f"{SEEN}{day}")))
    (index,) = redis.client().keys("*}i*")
    assert redis.client().zcard(index) == 1 + SEEN_DAYS + 1


@pytest.mark.parametrize(("days", "ttl"), [(30, 30 * DAY), (0, -1)])
def test_an_index_lasts_as_long_as_its_last_record(redis, days, ttl):
    with closing(open_store(StoreOptions(redis.empty_store(), ttl_days=days))) as store:
        client, lasting = redis.client(), of_ann("address")
        store.update(Update(receipt=of_ann(f"{SEEN}1")))
        (index,) = client.keys("*}i*")
        assert client.ttl(index) == pytest.approx(SEEN_DAYS * DAY, rel=0.001)
        store.update(Update(adds=[lasting], receipt=of_ann(f"{SEEN}2")))
        assert client.ttl(index) == pytest.approx(ttl, rel=0.001)
        store.discard([lasting])
        assert client.ttl(index) == pytest.approx(SEEN_DAYS * DAY, rel=0.001)


@pytest.mark.parametrize("first", range(3))
@pytest.mark.parametrize("way", ["change", "update"])
def test_each_record_gets_its_own_time_to_live(redis, way, first):
    ttls = {"address": 30 * DAY, "order:anywhere": -1, f"{SEEN}1": SEEN_DAYS * DAY}
    records = [of_ann(name) for name in ttls]
    records.insert(0, records.pop(first))
    with closing(open_store(StoreOptions(redis.empty_store(), ttl_days=30))) as store:
        if way == "change":
            store.change([record.key for record in records], lambda _: {record.key: record for record in records})
        else:
            store.update(Update(adds=records))
    client = redis.client()
    found = {key.decode().rpartition("\0")[2]: client.ttl(key) for key in client.scan_iter()}
    assert found == pytest.approx(ttls | {ANN.address: -1}, rel=0.001)  # with the index

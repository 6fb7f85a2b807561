"""Whatever happens to the milter or its store, Postfix refuses, defers and loses nothing."""

import fcntl
import random
import re
import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from tests.support.databases import Postgresql, RedisCluster
from tests.support.mail import fields
from tests.support.mtas import Postfix
from tests.support.process import call, need, wait_for
from tests.support.site import Site

DEADLINE = 0.5


class Load:
    """Clients that send through Postfix, each message from a new sender, until the block ends."""

    def __init__(self, site):
        milter = f"{{ inet:127.0.0.1:{site.port}, default_action={site.on_failure} }}"
        self.postfix = site.enter_context(Postfix(site.folder / "mta", f"smtpd_milters = {milter}"))
        self.times, self._stop, self._pool = [], threading.Event(), ThreadPoolExecutor(4)

    def __enter__(self):
        self._clients = [self._pool.submit(self._send, number) for number in range(4)]
        return self

    def _send(self, client):
        deadline, count = time.monotonic() + 120, 0
        while not self._stop.is_set() and time.monotonic() < deadline:
            count += 1
            started = time.monotonic()
            with self.postfix.smtp() as smtp:
                self.postfix.submit(smtp, fields(1, f"u{client}.{count}@example.com"))
            self.times.append(time.monotonic() - started)
            time.sleep(0.01)

    def let_pass(self, count):
        goal = len(self.times) + count
        wait_for(
            lambda: len(self.times) >= goal or [client.result() for client in self._clients if client.done()], "mail"
        )

    def __exit__(self, *_):
        self._stop.set()
        for client in self._clients:
            client.result()  # raises if a message was refused or deferred

    def delivered(self):
        """Each message's key, and its X-AWL-Status or None."""
        wait_for(lambda: self.postfix.log.count("status=sent") == len(self.times), "every message to be delivered")
        texts = [file.read_text() for file in self.postfix.sink.iterdir()]
        assert len(texts) == len(self.times)
        return {
            re.search("\nFrom: (.*)", text)[1] + "|ip=198.51": text.partition("X-AWL-Status: ")[2] or None
            for text in texts
        }

    def judged(self):
        return {key for key, status in self.delivered().items() if status and "skipped" not in status}


@pytest.fixture
def site(site):
    site.on_failure = "tempfail"  # so that any failure of the milter itself shows
    return site.configure(store={"timeout": DEADLINE})


def scoring_resumes(site):
    wait_for(lambda: "skipped" not in site.send(fields()), "scoring to resume")


def test_ten_kills_under_load_lose_no_answered_message(site):
    site.on_failure, chance = "accept", random.Random(1)
    with Load(site) as load:
        for _ in range(10):
            milter = site.start()
            milter.wait_for_log("from=<")
            time.sleep(chance.uniform(0, 0.2))
            milter.stop(signal.SIGKILL)
    assert len(load.judged()) >= 10
    assert load.judged() <= set(site.entries())


def test_postgresql_stopped_frozen_and_restarted_under_load(site):
    with Postgresql(site.folder / "pg") as server:
        site.configure(store={"url": server.empty_store()})
        server.stop()
        milter = site.start()
        with Load(site) as load:
            for harm, mend in (
                (lambda: None, server.start),
                (lambda: server.send_to_all(signal.SIGSTOP), lambda: server.send_to_all(signal.SIGCONT)),
                (server.stop, server.start),
            ):
                harm()
                load.let_pass(60)
                assert site.send(fields())["skipped"] == "store-error"
                mend()
                scoring_resumes(site)
                load.let_pass(20)
        assert all(load.delivered().values()) and load.judged() <= set(site.entries())
    assert max(load.times) < DEADLINE + 3
    assert milter.log.count("the store failed") == 1


@pytest.fixture
def small_disk(site):
    need("mounts")
    (disk := site.folder / "disk").mkdir()
    call("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk)
    site.callback(call, "umount", "--lazy", disk)
    return disk


@pytest.mark.parametrize("kind", ["lmdb", "berkeley", "sqlite"])
def test_a_full_disk(site, small_disk, kind):
    disk = small_disk
    url = f"sqlite:///{disk}/list" if kind == "sqlite" else disk / "list"
    site.configure(store={"url": url, "format": "berkeley" if kind == "berkeley" else "lmdb"})
    milter = site.start()
    with Load(site) as load:
        load.let_pass(20)
        with pytest.raises(OSError, match="No space"):
            (disk / "filler").write_bytes(bytes(8 << 20))
        milter.wait_for_log("the store failed")
        load.let_pass(40)
        (disk / "filler").unlink()
        scoring_resumes(site)
    assert re.search("No space|disk is full", milter.log)
    assert all(load.delivered().values()) and load.judged() <= set(site.entries())


def test_a_berkeley_file_is_not_written_to_a_nearly_full_disk(site, small_disk):
    site.configure(store={"url": small_disk / "list", "format": "berkeley"}).run("block", "ann@example.com")
    (small_disk / "filler").write_bytes(bytes(7500 << 10))
    assert "No space" in site.run("welcome", "ann@example.com", status=1).err
    assert site.entries() == {"ann@example.com|ip=none": (1, 100)}


@contextmanager
def holding_the_lock(site, kind, request):
    url = str(site.config.store.url)
    if kind == "lmdb":
        with site.store().batch():
            yield
    elif kind == "berkeley":
        with open(f"{url}.mutex") as mutex:
            fcntl.flock(mutex, fcntl.LOCK_EX)
            yield
    elif kind == "sqlite":
        with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as connection:
            connection.execute("BEGIN EXCLUSIVE")
            yield
    else:
        with request.getfixturevalue(kind).connect(url.rpartition("/")[2]) as connection:
            connection.cursor().execute("BEGIN; LOCK TABLE awl" if kind == "postgresql" else "LOCK TABLES awl WRITE")
            yield


@pytest.mark.parametrize("kind", ["lmdb", "berkeley", "sqlite", "postgresql", "mysql"])
def test_a_lock_that_is_not_released_costs_one_deadline_and_later_messages_nothing(site, kind, new_store, request):
    milter = site.configure(store=new_store(kind)).start()
    with Load(site) as load:
        load.let_pass(8)
        with holding_the_lock(site, kind, request):
            assert site.send(fields(7)) == {
                "score": "7.000",
                "required": "5.0",
                "skipped": "store-error",
                "origin": "198.51",
            }
            waits = []
            for _ in range(15):  # for longer than several probes take
                started = time.monotonic()
                assert site.send(fields())["skipped"] == "store-error"
                waits.append(time.monotonic() - started)
                time.sleep(0.1)
            assert max(waits) < DEADLINE
        scoring_resumes(site)
    assert all(load.delivered().values())
    assert milter.log.count("the store failed") == 1


def test_check_and_a_stop_work_while_the_store_is_stuck(site):
    milter = site.start()
    with site.store().batch():
        assert site.send(fields())["skipped"] == "store-error"
        assert "locked or frozen" in site.run("check", "--no-postfix", status=1).out
        assert milter.stop() == 0
    assert site.entries() == {}


def two_milters(site, url, model):
    pair = [site, site.enter_context(Site(site.folder / "second"))]
    for one in pair:
        one.configure(store={"url": url, "timeout": 2}, awl={"model": model}).start()
    return pair


def each_sees_what_the_other_learned(pair, name):
    for number in range(12):  # enough senders to reach every master
        counts = [pair[turn % 2].send(fields(1, f"{name}{number}@example.com")).get("count") for turn in range(4)]
        if counts != ["0", "1", "2", "3"]:
            return False
    return True


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_two_milters_on_one_postgresql(site, postgresql, model):
    assert each_sees_what_the_other_learned(two_milters(site, postgresql.empty_store(), model), "a")


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_two_milters_on_a_redis_cluster_that_loses_a_master(site, model):
    cluster = site.enter_context(RedisCluster(site.folder / "cluster", replicas=1))
    pair = two_milters(site, cluster.empty_store(), model)
    assert each_sees_what_the_other_learned(pair, "before")
    with Load(site) as load:
        load.let_pass(20)
        cluster.processes[0].stop(signal.SIGKILL)
        load.let_pass(20)
        wait_for(lambda: each_sees_what_the_other_learned(pair, f"after{time.monotonic()}"), "a failover", 60)
    assert all(load.delivered().values())
    assert any("store-error" in status for status in load.delivered().values())
    assert [site.send(fields(1, f"before{number}@example.com"))["count"] for number in range(12)] == ["4"] * 12

"""What a message costs in each store, and how much room an entry takes."""

from __future__ import annotations

import random
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import click

from awl import Headers, Message, Policy
from awl.judge import Scorer
from awl.reading.facts import read_facts
from awl.stores import open_store
from awl.stores.base import Store, chunks
from awl.stores.location import StoreOptions
from bench.common import medians, scratch, typical_headers
from bench.speed import entries
from tests.support import databases

_ENTRIES = 100_000
_MESSAGES = 1000


def _judging(store: Store, model: str) -> Callable[[], object]:
    scorer = Scorer(Policy(model=model))
    mail = (Message(Headers(typical_headers(random.randrange(2 * _ENTRIES)))) for _ in range(_MESSAGES))
    facts = iter([read_facts(message, scorer.policy) for message in mail])
    return lambda: scorer.decide(next(facts), store)


def _file_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.parent.glob(path.name + "*"))


def _redis_bytes(server: Any, ports: list[int]) -> int:
    return sum(int(server.client(port).info("memory")["used_memory"]) for port in ports)


@click.command()
def stores() -> None:
    """Each store with 100,000 entries, on loopback, one message at a time; half the senders are new."""
    with scratch() as folder, ExitStack() as stack:
        postgresql = stack.enter_context(databases.Postgresql(folder / "p", durable=True))
        mysql = stack.enter_context(databases.Mariadb(folder / "m"))
        redis = stack.enter_context(databases.Redis(folder / "r"))
        cluster = stack.enter_context(databases.RedisCluster(folder / "c", replicas=0))
        pg, my = postgresql.empty_store(), mysql.empty_store()

        def mysql_bytes() -> int:
            mysql.sql(my, "ANALYZE TABLE awl")
            return int(mysql.sql(my, "SHOW TABLE STATUS LIKE 'awl'")[0][6])

        kinds: dict[str, tuple[StoreOptions, Callable[[], int]]] = {
            "LMDB": (StoreOptions(f"{folder}/lmdb"), partial(_file_bytes, folder / "lmdb")),
            "Berkeley DB": (StoreOptions(f"{folder}/bdb", format="berkeley"), partial(_file_bytes, folder / "bdb")),
            "SQLite": (StoreOptions(f"sqlite:///{folder}/lite"), lambda: (folder / "lite").stat().st_size),
            "PostgreSQL": (StoreOptions(pg), lambda: postgresql.sql(pg, "SELECT pg_total_relation_size('awl')")[0][0]),
            "MariaDB": (StoreOptions(my), mysql_bytes),
            "Redis": (StoreOptions(redis.empty_store()), partial(_redis_bytes, redis, [redis.port])),
            "Redis Cluster": (StoreOptions(cluster.empty_store()), partial(_redis_bytes, cluster, cluster.ports)),
        }
        opened, room = {}, {}
        for name, (options, size) in kinds.items():
            opened[name] = store = stack.enter_context(closing(open_store(options, create=True)))
            empty = size()
            for chunk in chunks(entries(_ENTRIES), 200):
                store.merge(chunk)
            room[name] = (size() - empty) / _ENTRIES
        awl, reputation = (
            medians({name: _judging(store, model) for name, store in opened.items()}, _MESSAGES)
            for model in ("awl", "reputation")
        )
    print(f"{'store':<14}{'awl, ms':>9}{'to LMDB':>9}{'reputation, ms':>16}{'bytes an entry':>16}")
    for name in kinds:
        times = f"{awl[name] * 1e3:9.2f}{awl[name] / awl['LMDB']:9.1f}{reputation[name] * 1e3:16.2f}"
        print(f"{name:<14}{times}{room[name]:16.0f}")

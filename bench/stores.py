"""What a message costs in each store, and how much room an entry takes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import click

from awl import Policy
from awl.judge import Scorer
from awl.reading.facts import Facts
from awl.stores import open_store
from awl.stores.base import Store, chunks
from awl.stores.location import StoreOptions
from awl_milter.saved.mail import SavedMail
from awl_milter.settings.declared import Config
from bench.common import FILE, medians, scratch
from bench.speed import entries
from tests.support import databases

_ENTRIES = 100_000
_MESSAGES = 3000


def _judging(store: Store, scorer: Scorer, mail: Iterable[Facts]) -> Callable[[], object]:
    facts = iter(mail)
    return lambda: scorer.decide(next(facts), store)


def _file_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.parent.glob(path.name + "*"))


def _redis_bytes(server: Any, ports: list[int]) -> int:
    return sum(int(server.client(port).info("memory")["used_memory"]) for port in ports)


@click.command()
@click.argument("mail", type=FILE)
def stores(mail: Path) -> None:
    """Each store with 100,000 entries, on loopback, judging the first 3,000 messages of MAIL one at a time."""
    with scratch() as folder, ExitStack() as stack:
        postgresql = stack.enter_context(databases.Postgresql(folder / "p", durable=True))
        mysql = stack.enter_context(databases.Mariadb(folder / "m"))
        redis = stack.enter_context(databases.Redis(folder / "r"))
        cluster = stack.enter_context(databases.RedisCluster(folder / "c", replicas=0))
        pg, my = postgresql.empty_store(), mysql.empty_store()

        def mysql_bytes() -> int:
            for (table,) in mysql.sql(my, "SHOW TABLES"):
                mysql.sql(my, f"ANALYZE TABLE {table}")
            return sum(int(row[6]) for row in mysql.sql(my, "SHOW TABLE STATUS"))

        kinds: dict[str, tuple[StoreOptions, Callable[[], int]]] = {
            "LMDB": (StoreOptions(f"{folder}/lmdb"), partial(_file_bytes, folder / "lmdb")),
            "Berkeley DB": (StoreOptions(f"{folder}/bdb", format="berkeley"), partial(_file_bytes, folder / "bdb")),
            "SQLite": (StoreOptions(f"sqlite:///{folder}/lite"), lambda: (folder / "lite").stat().st_size),
            "PostgreSQL": (
                StoreOptions(pg),
                lambda: postgresql.sql(pg, "SELECT pg_database_size(current_database())")[0][0],
            ),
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
        times, grown = {}, {}
        for model in ("awl", "reputation"):
            policy = Policy(model=model, origin="trusted")
            read = islice(SavedMail(Config(policy=policy)).read([str(mail)]), _MESSAGES)
            cases = [facts._replace(recipients=["bo@example.net"]) for _, facts in read]
            scorers, before = {name: Scorer(policy) for name in kinds}, {name: kinds[name][1]() for name in kinds}
            times[model] = medians({name: _judging(opened[name], scorers[name], cases) for name in kinds}, _MESSAGES)
            for name, (_, size) in kinds.items():
                scorers[name].save_counts(opened[name])
                grown[name] = (size() - before[name]) / _MESSAGES
    print(
        f"{'store':<14}{'awl, ms':>9}{'bytes an entry':>16}{'reputation, ms':>16}{'to LMDB':>9}{'bytes a message':>17}"
    )
    for name in kinds:
        awl, reputation = times["awl"][name], times["reputation"][name]
        ratio = reputation / times["reputation"]["LMDB"]
        print(f"{name:<14}{awl * 1e3:9.2f}{room[name]:16.0f}{reputation * 1e3:16.2f}{ratio:9.1f}{grown[name]:17.0f}")

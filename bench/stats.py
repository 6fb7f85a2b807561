"""How long `stats` takes on a large list."""

import random
import time
from contextlib import ExitStack, closing
from functools import partial

import click

from awl.history import DAY, SITE
from awl.stores import open_store
from awl.stores.base import Store, chunks
from awl_milter.stats.ledger import ChangedVerdict, Ledger
from bench.common import Result, medians, report, scratch, sender
from bench.speed import entries
from tests.support import databases
from tests.support.site import Site

_SERVERS = {"postgresql": databases.Postgresql, "mysql": databases.Mariadb, "redis": databases.Redis}


def fill_days(store: Store, days: int) -> None:
    """Invented counts, with as many senders and changes as a day keeps."""
    ledger, now = Ledger(store, SITE), time.time()
    for when in (now - age * DAY for age in range(days)):
        day, messages = int(when // DAY), random.randrange(4000, 9000)
        changes = [
            ChangedVerdict(when - n, sender(random.randrange(300))[0], 6.1, 3.4, False, "4A1B03") for n in range(150)
        ]
        counts = {"messages": messages, "skipped:no-score": messages // 9, "spam_to_ham": len(changes)}
        ledger.add((((day, name), count) for name, count in counts.items()), (), changes, when)
        ledger.trim(now, [day])


@click.command()
@click.option("--only", multiple=True, type=click.Choice(["lmdb", "berkeley", "sqlite", *_SERVERS]))
def stats(only: tuple[str, ...]) -> None:
    """Seconds for the whole command, with a million entries and 30 full days."""

    def measure(kind: str) -> Result:
        with scratch() as folder, ExitStack() as stack:
            site = Site(folder / "site")
            if kind in _SERVERS:
                site.configure(store={"url": stack.enter_context(_SERVERS[kind](folder / kind)).empty_store()})
            else:
                site.configure(store={"url": f"sqlite:///{folder}/list"} if kind == "sqlite" else {"format": kind})
            with closing(open_store(site.config.store, create=True)) as store:
                for chunk in chunks(entries(1_000_000), 5000 if kind in _SERVERS else 50_000):
                    store.merge(chunk)
                fill_days(store, 30)
            seconds = medians({kind: partial(site.run, "stats")}, 5)[kind]
            return Result(f"stats on {kind}, s", seconds, site.run("stats").out.partition("List:")[2].split("\n")[0], 2)

    report(map(measure, only or ("lmdb", "berkeley", "sqlite", *_SERVERS)))

"""How long `stats` and `list` take on a large list."""

import random
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial

import click

from awl.history import DAY, SITE
from awl.judge import Scorer
from awl.policy import Policy
from awl.reading.facts import read_facts
from awl.records import Record, record_key
from awl.stores import open_store
from awl.stores.base import Store, chunks
from awl.verdict import Trait
from awl_milter.headers.status import STATUS, result_headers
from awl_milter.stats.glossary import MOST_WORDS, Glossary
from awl_milter.stats.journal import KEPT_DAYS, MOST_A_DAY, Journal
from awl_milter.stats.ledger import ChangedVerdict, Ledger
from awl_milter.stats.tally import change_of
from bench.common import Result, medians, report, scratch, sender
from bench.speed import entries
from tests.support import databases
from tests.support.mail import message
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


def fill_lists(store: Store, policy: Policy) -> None:
    """A million senders' records, 2,000 reports, and as many changes and words as are kept."""
    now, scorer = time.time(), Scorer(policy)
    histories = (Record(record_key(SITE, f"s{n}@example.org", "address:proven"), 1, 1, now) for n in range(1_000_000))
    for chunk in chunks(histories, 20_000):
        store.merge(chunk)
    with store.batch():
        for number in range(2000):
            user = f"user{number % 100}@example.test"
            facts = read_facts(message(1, f"pest{number}@bulk{number % 50}.example", recipients=[user]), policy)
            verdict = scorer.decide(facts, store)
            scorer.report_by_user(facts._replace(judged=verdict), True, store, user)
    scorer.save_counts(store)
    Glossary(store, SITE).add([*facts.traits, *(Trait(f"r{n:03x}", f"Rule {n}") for n in range(MOST_WORDS - 50))], now)
    change = change_of(facts, verdict, "4A1B03", dict(result_headers(verdict, policy))[STATUS] or "", "")
    for age in range(KEPT_DAYS):
        Journal(store, SITE).add(change._replace(time=now - age * DAY - n) for n in range(MOST_A_DAY))


@click.command()
@click.option("--only", multiple=True, type=click.Choice(["lmdb", "berkeley", "sqlite", *_SERVERS]))
def stats(only: tuple[str, ...]) -> None:
    """Seconds for the whole commands, with a million entries, a million records and 30 full days."""

    def measure(kind: str) -> Iterator[Result]:
        with scratch() as folder, ExitStack() as stack:
            site = Site(folder / "site")
            if kind in _SERVERS:
                site.configure(store={"url": stack.enter_context(_SERVERS[kind](folder / kind)).empty_store()})
            else:
                site.configure(store={"url": f"sqlite:///{folder}/list"} if kind == "sqlite" else {"format": kind})
            site.configure(awl={"model": "reputation"})
            with closing(open_store(site.config.store, create=True)) as store:
                for chunk in chunks(entries(1_000_000), 5000 if kind in _SERVERS else 50_000):
                    store.merge(chunk)
                fill_days(store, 30)
                fill_lists(store, site.config.policy)
            site.run("block", *(f"@bulk{number}.example" for number in range(5)))
            seconds = medians({kind: partial(site.run, "stats")}, 5)[kind]
            yield Result(f"stats on {kind}, s", seconds, site.run("stats").out.partition("List:")[2].split("\n")[0], 2)
            for what in ("changes", "orders", "reports", "traits"):
                run = partial(site.run, "list", what)
                yield Result(
                    f"list {what} on {kind}, s",
                    medians({kind: run}, 3)[kind],
                    f"{len(run().out.splitlines()):,} lines",
                    2,
                )

    report(result for kind in only or ("lmdb", "berkeley", "sqlite", *_SERVERS) for result in measure(kind))

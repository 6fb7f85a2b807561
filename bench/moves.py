"""What the Dovecot hook adds to a user's move."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from typing import Any

import click

from bench.common import Result, report, scratch, typical_headers
from tests.support.hook import HookedSite, move
from tests.support.mail import as_bytes
from tests.support.stock import StockDovecot


def _time_a_move(dovecot: Any, user: str, messages: int, target: str) -> float:
    """Milliseconds a message."""
    with dovecot.imap(user) as imap:
        imap.select("INBOX")
        for number in range(messages):
            mail = as_bytes(typical_headers(number), "A line of the body.\n" * 1000)
            (dovecot.homes / user / f"Maildir/new/{number}.bench").write_bytes(mail)
        assert imap.select("INBOX")[1] == [b"%d" % messages]
        started = time.perf_counter()
        move(imap, "INBOX", target)
        return (time.perf_counter() - started) * 1000 / messages


@click.command()
@click.option("--messages", default=200, show_default=True, type=click.IntRange(1, 1000))
@click.option("--rounds", default=5, show_default=True, type=click.IntRange(1, 100))
def moves(messages: int, rounds: int) -> None:
    """Move messages over IMAP, on a stock Dovecot with the hook and on one without."""

    def results() -> Iterator[Result]:
        with scratch() as folder, HookedSite(folder) as hooked, StockDovecot(folder / "plain") as plain:
            hooked.start().start_serve()
            for target in ("Junk", "Archive"):
                added = []
                for number in range(rounds):
                    case = f"{target.lower()}{number}", messages, target
                    added.append(_time_a_move(hooked.dovecot, *case) - _time_a_move(plain, *case))
                    hooked.learned()
                spread = f"{min(added):.2f} to {max(added):.2f}"
                yield Result(f"ms added to a message moved to {target}", statistics.median(added), spread, at_most=25)
            yield Result("reports not learned", rounds * messages - hooked.serve.log.count("outcome=new"), at_most=0)

    report(results())

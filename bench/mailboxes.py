"""The speed and the memory of a warm start."""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from email.utils import formatdate
from pathlib import Path

import click

from bench.common import Result, megabytes, report, scratch, sender
from tests.support.mail import as_bytes, fields
from tests.support.process import BIN, call
from tests.support.site import Site
from tests.support.stock import DOMAIN, StockDovecot

_USERS, _ONE_IN_JUNK, _MESSAGES_A_SENDER = 10, 20, 5


def _fill(homes: Path, start: int, end: int) -> None:
    """Good mail has no score. Half of Junk was flagged, and the rest are reports."""
    for number in range(start, end):
        turn, user = divmod(number, _USERS)
        in_junk = turn % _ONE_IN_JUNK == 0
        address, ip = sender(10**7 + number if in_junk else number // _MESSAGES_A_SENDER)
        date = formatdate(time.time() - number % 170 * 86400)
        extra = [("Date", date), *((f"X-Filler-{index}", "x" * 90) for index in range(12))]
        headers = fields((3, 9)[number % 2] if in_junk else None, f"Ann <{address}>", ip, extra, date)
        folder = homes / f"user{user}/Maildir" / (".Junk" if in_junk else "") / "cur"
        for name in () if folder.exists() else ("cur", "new", "tmp"):
            folder.with_name(name).mkdir(parents=True)
        (folder / f"{number}.bench:2,").write_bytes(as_bytes(headers))
    call("chown", "-R", "nobody:nogroup", homes)


def _learn(site: Site, dovecot: StockDovecot, messages: int) -> tuple[float, float, float]:
    """Messages a second, by the clock and by CPU time, and its peak memory without the store's mapped file."""
    users = [f"user{number}@{DOMAIN}" for number in range(_USERS)]
    command = [BIN / "awl-milter", "learn", "--config", site.ini, "--mailboxes", *users]
    started, used, peak = time.perf_counter(), sum(os.times()[2:4]), 0.0
    with subprocess.Popen(command, env={**os.environ, "CONFIG_FILE": str(dovecot.conf)}, stdout=subprocess.PIPE) as run:
        while run.poll() is None:
            with suppress(IndexError):  # it has just ended
                peak = max(peak, megabytes(run.pid, "RssAnon"))
            time.sleep(0.05)
        if run.returncode or f"Read {messages:,} messages".encode() not in run.communicate()[0]:
            raise click.ClickException("not all the mail was read")
    return messages / (time.perf_counter() - started), messages / (sum(os.times()[2:4]) - used), peak


@click.command()
@click.option("--messages", default=100_000, show_default=True, type=click.IntRange(1000))
def mailboxes(messages: int) -> None:
    """Run learn --mailboxes on a stock Dovecot, with a tenth of the messages and with all."""

    def results() -> Iterator[Result]:
        with scratch() as folder, StockDovecot(folder / "dovecot") as dovecot:
            peaks = []
            for start, end in ((0, messages // 10), (messages // 10, messages)):
                _fill(dovecot.homes, start, end)
                with Site(folder / str(end)) as site:
                    site.configure(awl={"model": "reputation", "origin": "trusted"})
                    rate, by_cpu, peak = _learn(site, dovecot, end)
                peaks.append(peak)
                yield Result(
                    f"messages a second, of {end:,}", rate, f"{by_cpu:.0f} by CPU, {peak:.1f} MB", at_least=500
                )
            yield Result("memory, the second run to the first", peaks[1] / peaks[0], at_most=1.1)

    report(results())

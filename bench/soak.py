"""Many messages over many connections, while memory and open files must stay flat."""

from __future__ import annotations

import os
import random
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import click

from awl_milter.headers.status import STATUS
from bench.common import Result, megabytes, report, scratch, typical_headers
from tests.support.site import Site

_CONNECTIONS, _STAGES, _ON_A_CONNECTION = 50, 10, 20


@click.command()
@click.option("--messages", default=100_000, show_default=True, type=click.IntRange(10_000, 10_000_000))
@click.option("--model", default="awl", type=click.Choice(["awl", "reputation"]))
def soak(messages: int, model: str) -> None:
    """Send messages from 20,000 senders straight to serve, over 50 connections that come and go."""
    with scratch() as folder, Site(folder).configure(awl={"model": model}) as site:
        pid = site.start().child.pid

        def converse(_: int) -> int:
            with site.connect() as client:
                replies = [client.send(typical_headers(random.randrange(20_000))) for _ in range(_ON_A_CONNECTION)]
                client.begin()  # and leave in the middle of one more
            return sum(reply.answer != "c" or "skipped" in reply.added[STATUS] for reply in replies)

        samples, failed, seconds = [], 0, 0.0
        with ThreadPoolExecutor(_CONNECTIONS) as pool:
            for stage in range(1, _STAGES + 1):
                started = time.perf_counter()
                failed += sum(pool.map(converse, range(messages // _STAGES // _ON_A_CONNECTION)))
                seconds += time.perf_counter() - started
                time.sleep(0.5)
                # The mapped store is the kernel's cache, not the milter's memory.
                samples.append((megabytes(pid, "RssAnon"), len(os.listdir(f"/proc/{pid}/fd"))))
                print(
                    f"{stage * messages // _STAGES:>9,} messages: {samples[-1][0]:.1f} MB, {samples[-1][1]} open files"
                )

    def results() -> Iterator[Result]:
        yield Result("messages not judged", failed, f"at {messages / seconds:.0f} a second", at_most=0)
        yield Result("memory gained after the first fifth, MB", samples[-1][0] - samples[1][0], at_most=2)
        yield Result("open files gained", samples[-1][1] - samples[0][1], at_most=0)

    report(results())

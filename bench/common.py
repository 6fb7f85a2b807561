"""What the benchmarks share."""

from __future__ import annotations

import gzip
import json
import lzma
import os
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import click

from tests.support.mail import fields, received

HERE = Path(__file__).parent
FILE = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="awl") as name:
        os.chmod(name, 0o755)
        yield Path(name)


def unzipped(path: Path) -> bytes:
    raw = path.read_bytes()
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.decompress(raw)
    return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw


def spamassassin(plugin: str, mail: Path, labels: Path | None = None) -> list[dict[str, Any]]:
    """SpamAssassin's answers, starting from an empty list."""
    with scratch() as folder:
        (mbox := folder / "mbox").write_bytes(unzipped(mail))
        command = [HERE / "spamassassin.pl", plugin, folder / "state", mbox, *([labels] if labels else [])]
        return [json.loads(line) for line in subprocess.check_output(list(map(str, command))).splitlines()]


def sender(number: int) -> tuple[str, str]:
    """An invented address and its origin, which is only ever written in headers."""
    name = f"{number * 2654435761 % 2**32:08x}"
    return f"u{name}@{name[:4]}.example.com", f"{('198.51.100', '203.0.113', '192.0.2')[number % 3]}.{number % 250}"


def typical_headers(number: int) -> list[tuple[str, str]]:
    """Twenty headers, of about 2 kB."""
    address, ip = sender(number)
    filler = [(f"X-Filler-{index}", "x" * 90) for index in range(12)]
    below = [received("10.0.0.1"), received("192.168.0.1")]
    return list(fields(round(random.uniform(-2, 9), 1), f"Ann <{address}>", ip, below + filler))


def medians(actions: Mapping[str, Callable[[], object]], rounds: int, in_a_row: int = 1) -> dict[str, float]:
    """Each action's median time. They take turns, so that all meet the same noise."""
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(rounds):
        for name in random.sample(list(actions), len(actions)):
            for _ in range(in_a_row):
                started = time.perf_counter()
                actions[name]()
                times[name].append(time.perf_counter() - started)
    return {name: statistics.median(found) for name, found in times.items()}


def peak_megabytes(command: Sequence[object]) -> float:
    """The command's own peak memory. A child starts with its parent's, so a small parent runs it."""
    wrapper = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(subprocess.check_output(["python3", "-S", "-c", wrapper, *map(str, command)])) * 1024 / 1e6


def megabytes(pid: int, field: str = "VmRSS") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(field + ":")[2].split()[0]) * 1024 / 1e6


class Result(NamedTuple):
    work: str
    figure: float
    detail: str = ""
    at_most: float | None = None
    at_least: float | None = None


def report(results: Iterator[Result]) -> None:
    """Print each result against its target, and exit with 1 if one is missed."""
    missed = False
    for work, figure, detail, at_most, at_least in results:
        met = (at_most is None or figure <= at_most) and (at_least is None or figure >= at_least)
        target = f"<= {at_most}" if at_most is not None else f">= {at_least}" if at_least is not None else ""
        print(
            f"{work:<48} {figure:8.2f}  {target:<8} {('met' if met else 'MISSED') if target else '':<6} {detail}",
            flush=True,
        )
        missed |= not met
    if missed:
        raise click.exceptions.Exit(1)

"""What commands print: results on standard output, warnings and progress on standard error."""

import os
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from awl_milter.text import printable

T = TypeVar("T")
_PATIENCE = 1.0


def warn(message: str) -> None:
    print(f"{os.path.basename(sys.argv[0])}: {printable(message)}", file=sys.stderr)


def say(line: str) -> None:
    print(printable(line))


def emit(text: str, *, go_on: bool = False) -> None:
    """Write whole lines. With `go_on`, a closed pipe does not stop a job that changes the store."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        discard_output()
        if not go_on:
            raise


def discard_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def with_progress(items: Iterable[T], unit: str) -> Iterator[T]:
    """The items, with a bar once a run at a terminal has taken a second."""
    iterator = iter(items)
    if not sys.stderr.isatty():
        yield from iterator
        return
    done = 0
    patience = time.monotonic() + _PATIENCE
    for item in iterator:
        yield item
        done += 1
        if time.monotonic() > patience:
            break
    else:
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = (BarColumn(), "{task.completed:,.0f} " + unit, TimeElapsedColumn())
    console = Console(stderr=True, soft_wrap=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        task = progress.add_task(unit, total=None, completed=done)
        for count, item in enumerate(iterator, done + 1):
            yield item
            if not count % 50:
                progress.update(task, completed=count)

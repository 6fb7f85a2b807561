"""Takes TERM, INT and HUP away from libmilter, which would stop at once on any of them.

libmilter starts a thread that waits for these signals. The kernel prefers the main thread, where
Python's handlers run, but in a burst it picks the other one. So on Linux that thread is parked.
"""

from __future__ import annotations

import ctypes
import os
import re
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


class Events:
    """Signals, and numbers that other threads post, through a pipe.

    A Python handler would not do: one that falls due just as the main thread goes to sleep never runs.
    """

    def __init__(self) -> None:
        self._reader, self._writer = os.pipe()
        os.set_blocking(self._writer, False)
        signal.set_wakeup_fd(self._writer, warn_on_full_buffer=False)
        for number in HANDLED:
            signal.signal(number, lambda *_: None)

    def post(self, number: int) -> None:
        os.write(self._writer, bytes([number]))

    def wait(self) -> set[int]:
        """All that have come since the last call."""
        return set(os.read(self._reader, 1 << 16))


@contextmanager
def held_back() -> Iterator[None]:
    """The signals wait until this ends, and threads started inside never see them."""
    signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, HANDLED)


def park_libmilters_thread() -> None:
    """Call this while every thread blocks HUP: the one that waits for it then shows as unblocked."""
    with suppress(OSError, AttributeError):  # not Linux with glibc
        libc = ctypes.CDLL(None)
        deadline = time.monotonic() + 2
        while not (waiting := _threads_open_to(signal.SIGHUP)) and time.monotonic() < deadline:
            time.sleep(0.002)
        libc.signal(signal.SIGRTMAX, libc.pause)
        for thread in waiting:
            libc.tgkill(os.getpid(), thread, signal.SIGRTMAX)


def _threads_open_to(number: int) -> list[int]:
    found = []
    for task in Path("/proc/self/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):
            blocked = re.search(r"SigBlk:\s*(\w+)", (task / "status").read_text())
            if blocked and not int(blocked[1], 16) >> (number - 1) & 1:
                found.append(int(task.name))
    return found

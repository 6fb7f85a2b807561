"""Takes TERM, INT and HUP away from libmilter, which would stop at once on any of them.

libmilter starts a thread that waits for these signals. The kernel prefers the main thread, where
Python's handlers run, but in a burst it picks the other one. So on Linux that thread is parked.
Only a signal in the moment before that, while the milter is not yet ready, can still reach it.
"""

import ctypes
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import milter

ENDED = 0
"""The event when libmilter stops by itself."""
HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
_TASKS = Path("/proc/self/task")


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


def start(events: Events) -> None:
    """Run libmilter in a thread, and return once libmilter can no longer take a signal.

    Call this outside `held_back`, or libmilter gets the signals that are waiting.
    """

    @held_back()
    def main() -> None:
        with suppress(milter.error):
            milter.main()
        events.post(ENDED)

    others = set(_blocked_signals())
    thread = threading.Thread(target=main, name="libmilter", daemon=True)
    thread.start()
    with suppress(OSError, AttributeError):  # not Linux with glibc
        libc = ctypes.CDLL(None)
        libc.signal(signal.SIGRTMAX, libc.pause)
        send, parked = libc.tgkill, None
        deadline = time.monotonic() + 5
        while (threads := _blocked_signals()) and thread.is_alive() and time.monotonic() < deadline:
            # libmilter's threads all block HUP, but it shows as unblocked in the one that waits for it.
            waiting = [number for number, blocked in threads.items() if signal.SIGHUP not in blocked]
            if parked is None and (found := set(waiting) - others - {thread.native_id}):
                parked = found.pop()
                send(os.getpid(), parked, signal.SIGRTMAX)
            # Until it is in the handler, it can still take a signal on its way there.
            if parked is not None and signal.SIGRTMAX in threads.get(parked, ()):
                return
            time.sleep(0.001)


def _blocked_signals() -> dict[int, set[int]]:
    """By thread id. Empty where the system does not tell."""
    threads = {}
    for task in _TASKS.iterdir() if _TASKS.is_dir() else ():
        with suppress(OSError):  # the thread has ended
            if match := re.search(r"SigBlk:\s*(\w+)", (task / "status").read_text()):
                mask = int(match[1], 16)
                threads[int(task.name)] = {bit + 1 for bit in range(mask.bit_length()) if mask >> bit & 1}
    return threads

"""Removes Sendmail's TCP stalls.

Sendmail writes a step's macros and the step itself separately, so Nagle's algorithm holds the second
write until the first is acknowledged. After each of our replies Linux delays that ACK by 40 ms.
TCP_QUICKACK undoes this, but only if it is set after the reply, which libmilter sends once our
callback has returned; and libmilter does not tell which socket is whose. So a thread sets it on
every descriptor a few times just after a reply. On any other descriptor it is harmless.
"""

from __future__ import annotations

import ctypes
import os
import socket
import threading
import time

_DELAYS = (0.0001, 0.0004, 0.002, 0.01)
_PAUSE_PER_DESCRIPTOR = 0.00002
_DESCRIPTORS = "/proc/self/fd"


class Acknowledger:
    def __init__(self) -> None:
        self._replied = threading.Event()
        self._descriptors: list[int] = []
        self._stale = True
        if hasattr(socket, "TCP_QUICKACK") and os.path.isdir(_DESCRIPTORS):
            threading.Thread(target=self._run, name="acks", daemon=True).start()

    def connected(self) -> None:
        self._stale = True
        self._replied.set()

    def replied(self) -> None:
        self._replied.set()

    def _run(self) -> None:
        # Unlike the socket module, this needs no socket object, and keeps the interpreter's lock.
        set_option = ctypes.PyDLL(None).setsockopt
        on = ctypes.byref(ctypes.c_int(1))
        while self._replied.wait():
            self._replied.clear()
            for delay in _DELAYS:
                if delay > _DELAYS[0] and self._replied.wait(delay):
                    break
                # With many connections a round takes longer, and must leave time for the mail.
                time.sleep(_DELAYS[0] + _PAUSE_PER_DESCRIPTOR * len(self._descriptors))
                if self._stale:
                    self._list_descriptors()
                for descriptor in self._descriptors:
                    set_option(descriptor, socket.IPPROTO_TCP, socket.TCP_QUICKACK, on, 4)

    def _list_descriptors(self) -> None:
        try:
            self._stale = False
            self._descriptors = list(map(int, os.listdir(_DESCRIPTORS)))
        except OSError:  # out of descriptors; try again next time
            self._stale = True

"""Removes Sendmail's TCP stalls.

Sendmail writes a step's macros and the step itself separately, so Nagle's algorithm holds the second
write until the first is acknowledged. After each of our replies Linux delays that ACK by 40 ms.
TCP_QUICKACK undoes this, but only if it is set after the reply, which libmilter sends once our
callback has returned; and libmilter does not tell which socket is whose. So a thread sets it on
all of the milter's connections a few times just after a reply.
"""

import socket
import threading
import time

from awl_milter.daemon.libmilter.descriptors import sockets_on, turn_on

_DELAYS = (0.0001, 0.0004, 0.002, 0.01)
_PAUSE_PER_DESCRIPTOR = 0.00002


class Acknowledger:
    def __init__(self, port: int) -> None:
        self._port = port
        self._replied = threading.Event()
        self._descriptors: list[int] = []
        self._stale = True
        if hasattr(socket, "TCP_QUICKACK"):
            threading.Thread(target=self._run, name="acks", daemon=True).start()

    def connected(self) -> None:
        self._stale = True
        self._replied.set()

    def replied(self) -> None:
        self._replied.set()

    def _run(self) -> None:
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
                    turn_on(descriptor, socket.TCP_QUICKACK)

    def _list_descriptors(self) -> None:
        try:
            self._stale = False
            self._descriptors = sockets_on(self._port)
        except OSError:  # out of descriptors; try again next time
            self._stale = True

"""A TCP relay in front of a test's own server, which counts round trips and can break them."""

import select
import socket
import struct
import threading
from contextlib import suppress


class Relay:
    def __init__(self, port):
        self._target = port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.trips = []
        """What the client sent, for each time that it spoke after the server."""
        self.lose = None
        """Set to request or answer, the next of those is dropped, and its connection reset."""
        threading.Thread(target=self._accept, daemon=True).start()

    def before(self, url):
        return url.replace(f":{self._target}/", f":{self.port}/")

    def during(self, work):
        self.trips = []
        work()
        return self.trips

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=[self._listener.accept()[0]], daemon=True).start()

    def _carry(self, client):
        with client, suppress(OSError), socket.create_connection(("127.0.0.1", self._target)) as server:
            last = server
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := (source := select.select([client, server], [], [])[0][0]).recv(1 << 16):
                if self.lose == ("request" if source is client else "answer"):
                    self.lose = None
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                    return
                if source is client:
                    self.trips.append(self.trips.pop() + data if last is client and self.trips else data)
                (server if source is client else client).sendall(data)
                last = source

"""libmilter's sockets: opening the one that it listens on, and removing Sendmail's TCP stalls on the others.

Sendmail writes a step's macros and the step itself separately, so Nagle's algorithm holds the second write
until the first is acknowledged. After each of our replies Linux delays that ACK by 40 ms. TCP_QUICKACK undoes
this, but only if it is set after the reply, which libmilter sends once our callback has returned; and libmilter
does not tell which socket is whose. So a thread sets it on all of the milter's connections a few times just
after a reply.

The connections are found by their local port, through libc. Unlike the socket module, libc needs no socket
object, and called this way keeps the interpreter's lock.
"""

import ctypes
import errno
import os
import socket
import stat
import threading
import time

import milter
from awl_milter.errors import CommandError
from awl_milter.settings.declared import MilterOptions
from awl_milter.settings.sockets import Endpoint

_BACKLOG = 1024
_DELAYS = (0.0001, 0.0004, 0.002, 0.01)
_PAUSE_PER_DESCRIPTOR = 0.00002
_LIBC = ctypes.PyDLL(None)
_ON = ctypes.byref(ctypes.c_int(1))
_LISTING = "/proc/self/fd"


def listen(endpoint: Endpoint, options: MilterOptions) -> None:
    milter.setconn(str(endpoint))
    milter.setbacklog(_BACKLOG)
    try:
        if endpoint.path:
            _listen_unix(endpoint, options)
        else:
            _listen_tcp(endpoint)
    except (OSError, milter.error) as error:
        raise CommandError(f"cannot listen on {endpoint}: {getattr(error, 'strerror', None) or error}") from None


def _listen_unix(endpoint: Endpoint, options: MilterOptions) -> None:
    path = endpoint.path
    if os.path.lexists(path):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise OSError(errno.EEXIST, "a file that is not a socket is in the way")
        try:
            endpoint.connect(2).close()
        except ConnectionRefusedError:
            os.unlink(path)  # a killed milter left it
        else:
            raise OSError(errno.EADDRINUSE, "another process is listening there")
    with socket.socket(socket.AF_UNIX) as trial:  # libmilter would not say what is wrong
        trial.bind(path)
    os.unlink(path)

    group, mode = options.socket_group, options.socket_mode
    mode = mode if mode is not None else 0o666 if group is None else 0o660
    umask = os.umask(~mode & 0o777)
    try:
        milter.opensocket(False)
    finally:
        os.umask(umask)
    if group is not None:
        try:
            os.chown(path, -1, group, follow_symlinks=False)
        except PermissionError:
            os.unlink(path)
            raise OSError(errno.EPERM, "the milter's user is not in socket_group") from None


def _listen_tcp(endpoint: Endpoint) -> None:
    with socket.socket(socket.AF_INET6 if endpoint.ipv6 else socket.AF_INET) as trial:
        trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        trial.bind((endpoint.host, endpoint.port))
    milter.opensocket(False)
    for descriptor in sockets_on(endpoint.port):  # accepted sockets inherit it
        turn_on(descriptor, socket.TCP_NODELAY)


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


def sockets_on(port: int) -> list[int]:
    descriptors = map(int, os.listdir(_LISTING)) if os.path.isdir(_LISTING) else range(256)
    return [descriptor for descriptor in descriptors if _local_port(descriptor) == port]


def turn_on(descriptor: int, option: int) -> None:
    _LIBC.setsockopt(descriptor, socket.IPPROTO_TCP, option, _ON, 4)


def _local_port(descriptor: int) -> int | None:
    address, size = ctypes.create_string_buffer(128), ctypes.c_int(128)
    if _LIBC.getsockname(descriptor, address, ctypes.byref(size)) or size.value not in (16, 28):  # IPv4, IPv6
        return None
    return int.from_bytes(address.raw[2:4], "big")

"""Finds libmilter's TCP sockets, which it does not tell, by their local port.

Unlike the socket module, libc needs no socket object, and called this way keeps the interpreter's lock.
"""

import ctypes
import os
import socket

_LIBC = ctypes.PyDLL(None)
_ON = ctypes.byref(ctypes.c_int(1))
_LISTING = "/proc/self/fd"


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

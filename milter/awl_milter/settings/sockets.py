"""Socket addresses in libmilter's and Postfix's spellings."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import socket

_LIBMILTER = re.compile(r"(?P<port>\d+)(?:@\[?(?P<host>[\w.:%-]+)\]?)?", re.ASCII)
_POSTFIX = re.compile(r"\[?(?P<host>[\w.:%-]+?)\]?:(?P<port>\d+)", re.ASCII)
_LONGEST_PATH = 107


@dataclass(frozen=True)
class Endpoint:
    """A unix socket's path, or a host and port. An empty host is every interface."""

    path: str = ""
    host: str = ""
    port: int = 0
    ipv6: bool = False

    @classmethod
    def parse(cls, text: str) -> Endpoint:
        kind, _, rest = ("unix", "", text) if text.startswith("/") else text.partition(":")
        kind = kind.lower()
        if kind in ("unix", "local") and rest:
            if len(os.fsencode(rest)) > _LONGEST_PATH:
                raise ValueError(f"a socket's path can be at most {_LONGEST_PATH} bytes long")
            return cls(path=rest)
        if kind not in ("inet", "inet6"):
            raise ValueError("expected inet:PORT@HOST, inet:HOST:PORT or unix:/PATH")
        return cls.parse_tcp(rest, "", kind == "inet6")

    @classmethod
    def parse_tcp(cls, text: str, default_host: str, ipv6: bool = False) -> Endpoint:
        match = _LIBMILTER.fullmatch(text) or _POSTFIX.fullmatch(text)
        if match is None or not 0 < int(match["port"]) < 65536:
            raise ValueError("expected PORT@HOST or HOST:PORT, with a port from 1 to 65535")
        host = match["host"] or default_host
        return cls(host=host, port=int(match["port"]), ipv6=ipv6 or ":" in host)

    def __str__(self) -> str:
        """In libmilter's spelling."""
        if self.path:
            return f"unix:{self.path}"
        return f"inet{'6' if self.ipv6 else ''}:{self.port}{'@' if self.host else ''}{self.host}"

    @property
    def for_postfix(self) -> str:
        host = self.reachable_host
        return f"unix:{self.path}" if self.path else f"inet:{f'[{host}]' if ':' in host else host}:{self.port}"

    @property
    def reachable_host(self) -> str:
        if self.host in ("", "0.0.0.0", "::"):
            return "::1" if self.ipv6 else "127.0.0.1"
        return self.host

    def connect(self, timeout: float) -> socket.socket:
        import socket  # slow to load, and most commands connect to nothing

        if not self.path:
            connection = socket.create_connection((self.reachable_host, self.port), timeout)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return connection
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.settimeout(timeout)
            connection.connect(self.path)
        except OSError:
            connection.close()
            raise
        return connection

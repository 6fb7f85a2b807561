"""The mail server's side of the milter protocol (version 6), enough to send a milter a message."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from awl.key import to_bytes, to_text
from awl_milter.settings.sockets import Endpoint

CHECK_MACRO = "{awl_check}"
"""Asks serve to try its store, though the message has nothing to teach, and to write its counts."""

# Each step's options: the milter wants it left out; the milter will not reply to it.
_STEPS = {
    b"C": (0x1, 0x1000),
    b"H": (0x2, 0x2000),
    b"M": (0x4, 0x4000),
    b"R": (0x8, 0x8000),
    b"T": (0x200, 0x10000),
    b"L": (0x20, 0x80),
    b"N": (0x40, 0x40000),
    b"B": (0x10, 0x80000),
}
_ALL_ACTIONS, _ALL_OPTIONS, _LEADING_SPACE = 0x1FF, 0x1FFFFF, 0x100000
_LARGEST_PACKET = 1 << 20


class Reply(NamedTuple):
    answer: str
    """c: go on, a: accept, r: reject, t: defer, d: discard, y: an SMTP reply."""
    added: dict[str, str]
    deleted: list[tuple[str, int]]
    edits: Sequence[tuple[str, str]] = ()
    """Every header added or changed, in order. `added` has only the last of each name."""


def _strings(*parts: str) -> bytes:
    return b"".join(to_bytes(part) + b"\0" for part in parts)


def send_check(endpoint: Endpoint, timeout: float = 10) -> dict[str, str]:
    """Send serve a message with no score and no sender, which it does not count. Gives the headers that it adds."""
    with closing(MilterClient(endpoint, timeout=timeout)) as client:
        client.begin(macros={"i": "CHECK", CHECK_MACRO: "yes"})
        return client.finish([("Subject", "awl-milter check")]).added


class MilterClient:
    """One connection. Every failure is an OSError."""

    def __init__(self, endpoint: Endpoint, client_ip: str | None = "127.0.0.1", timeout: float = 10) -> None:
        self._socket = endpoint.connect(timeout)
        self._input = self._socket.makefile("rb")
        self._pending = b""
        try:
            self._write(b"O", struct.pack("!III", 6, _ALL_ACTIONS, _ALL_OPTIONS))
            code, data = self._read()
            if code != b"O" or len(data) < 12:
                raise OSError("it does not speak the milter protocol")
            self.options: int = struct.unpack("!III", data[:12])[2]
            peer = b"U" if client_ip is None else (b"6" if ":" in client_ip else b"4") + b"\0\x19" + _strings(client_ip)
            self._step(b"C", _strings("localhost") + peer)
            self._step(b"H", _strings("localhost"))
        except OSError:
            self.close()
            raise

    def send(self, headers: Iterable[tuple[str, str]], body: bytes = b"") -> Reply:
        answer = self.begin()
        return self.finish(headers, body) if answer == "c" else Reply(answer, {}, [])

    def begin(self, recipients: Sequence[str] = ("postmaster",), macros: Mapping[str, str] | None = None) -> str:
        self._write(b"D", b"M" + _strings(*(part for pair in (macros or {"i": "CHECK"}).items() for part in pair)))
        if (answer := self._step(b"M", _strings("<>"))) == "c":
            for recipient in recipients:
                self._step(b"R", _strings(f"<{recipient}>"))
            self._step(b"T")
        return answer

    def finish(self, headers: Iterable[tuple[str, str]], body: bytes = b"") -> Reply:
        space = " " if self.options & _LEADING_SPACE else ""
        for name, value in headers:
            self._step(b"L", _strings(name, space + value))
        self._step(b"N")
        for start in range(0, len(body), 65535):
            self._step(b"B", body[start : start + 65535])
        self._write(b"E")
        edits: list[tuple[str, str]] = []
        deleted: list[tuple[str, int]] = []
        while True:
            code, data = self._read()
            if code in b"cartdy":
                return Reply(code.decode(), dict(edits), deleted, edits)
            if code in b"hm":
                name, value, *_ = (*to_text(data[4 if code == b"m" else 0 :]).split("\0"), "")
                if value:
                    edits.append((name, value.lstrip()))
                else:
                    deleted.append((name.lower(), int.from_bytes(data[:4], "big")))

    def close(self) -> None:
        self._input.close()
        self._socket.close()

    def _step(self, code: bytes, data: bytes = b"") -> str:
        unwanted, silent = _STEPS[code]
        if self.options & unwanted:
            return "c"
        self._write(code, data)
        return "c" if self.options & silent else self._read()[0].decode("latin-1")

    def _write(self, code: bytes, data: bytes = b"") -> None:
        self._pending += struct.pack("!I", len(data) + 1) + code + data
        if len(self._pending) > 65536:
            self._flush()

    def _flush(self) -> None:
        pending, self._pending = self._pending, b""
        if pending:
            self._socket.sendall(pending)

    def _read(self) -> tuple[bytes, bytes]:
        self._flush()
        size = int.from_bytes(self._input.read(4), "big")
        if size > _LARGEST_PACKET:
            raise OSError("it does not speak the milter protocol")
        packet = self._input.read(size)
        if not packet or len(packet) < size:
            raise OSError("it closed the connection")
        return packet[:1], packet[1:]


def ask_to_write_counts(endpoint: Endpoint) -> None:
    """If a milter runs there, it writes the counts that it holds in memory to the store."""
    with suppress(OSError):
        send_check(endpoint, timeout=1)

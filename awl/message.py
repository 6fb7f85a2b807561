"""A message as the library sees it: its headers, and what the mail server knows about it."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from awl.network import IPAddress

MAX_HEADERS = 2000
MAX_HEADER_BYTES = 512 * 1024
_MAX_SPARED = 20


class Headers:
    """A header block, by lower-case name, in bounded memory.

    Past the limits `too_large` is set and only a few headers named in `spare` are still kept.
    """

    __slots__ = ("_count", "_size", "_spare", "_spared", "_values", "too_large")

    def __init__(self, fields: Iterable[tuple[str, str]] = (), spare: Collection[str] = ()) -> None:
        self._values: dict[str, list[str]] = {}
        self._spare = spare
        self._count = self._size = self._spared = 0
        self.too_large = False
        for name, value in fields:
            self.add(name, value)

    @classmethod
    def within_limits(cls, fields: Iterable[tuple[str, str]]) -> "Headers":
        """The same as `Headers(fields)`. Programs written for release 1.1 may call it."""
        return cls(fields)

    def add(self, name: str, value: str) -> str:
        """Returns the name as it is kept."""
        name = name.rstrip().lower()
        self._count += 1
        self._size += len(name) + (len(value) if value.isascii() else _byte_length(value))
        if self._count > MAX_HEADERS or self._size > MAX_HEADER_BYTES:
            self.too_large = True
            if name not in self._spare:
                return name
            self._spared += 1
            if self._spared > _MAX_SPARED or len(value) > MAX_HEADER_BYTES:
                self._values.clear()  # with a copy unread, the others prove nothing
                self._spare = ()
                return name
        self._values.setdefault(name, []).append(value)
        return name

    def all(self, name: str) -> Sequence[str]:
        """Every value under a lower-case name, from the top."""
        return self._values.get(name, ())

    def first(self, name: str) -> str:
        values = self._values.get(name)
        return values[0] if values else ""

    def names(self) -> Collection[str]:
        return self._values.keys()


def _byte_length(value: str) -> int:
    return len(value.encode("utf-8", "replace"))


class Client(NamedTuple):
    """The SMTP client. A message submitted on the server itself may have no address."""

    address: IPAddress | None = None
    authenticated: bool = False
    name: str = ""
    """Its reverse name, if the mail server found that to lead back to the address."""


class Message(NamedTuple):
    """Without a `client`, the top Received header stands for the connection."""

    headers: Headers
    client: Client | None = None
    recipients: Sequence[str] = ()
    verified_signers: Sequence[str] = ()
    time: float | None = None
    """When it arrived, in seconds since the epoch; None for now."""
    envelope_sender: str = ""
    """`<>` is the null sender; empty is unknown."""

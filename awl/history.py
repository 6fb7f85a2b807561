"""What stores hold: SpamAssassin's entries, and our own records beside them."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from awl.key import LOCAL, NO_NETWORK, join_key, to_bytes, to_text

SITE = "GLOBAL"
"""The list that a DBM file holds under SpamAssassin's plain keys."""
MANUAL_SCORE = 100.0
DAY = 86400.0
LONGEST_ADDRESS = 255
"""In bytes. SQL and LMDB keys hold a longer one as `fit` shortens it."""

_ESCAPED = re.compile(rb"!([89A-F][0-9A-F])")


class EntrySlot(NamedTuple):
    """Where an entry is: in whose list, and for which address, network and signer."""

    user: str
    address: str
    base: str
    signer: str = ""

    @property
    def key(self) -> str:
        return join_key(self.address, self.base)

    @property
    def place(self) -> str:
        """What the address's history goes by: its signer, else its network."""
        return f"signer={self.signer}" if self.signer else f"ip={self.base}"

    @property
    def fallback(self) -> EntrySlot | None:
        """The `ip=none` entry that this one takes over when it has no history."""
        if self.base == LOCAL or (self.base == NO_NETWORK and not self.signer):
            return None
        return EntrySlot(self.user, self.address, NO_NETWORK)


class Entry(NamedTuple):
    slot: EntrySlot
    messages: int
    total: float
    used: float | None = None
    """When it was last used, in seconds since the epoch; None if the store does not know."""
    damage: str | None = None

    @classmethod
    def checked(cls, slot: EntrySlot, count: object, total: object, used: float | None = None) -> Entry:
        """An entry from a store's raw values, marked as damaged if they make no sense."""
        if count is None or total is None:
            return cls(slot, 0, 0.0, used, f"it has no {'count' if count is None else 'total'}")
        try:
            messages, points = float(count), float(total)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            messages = points = math.nan
        if not math.isfinite(messages + points):
            return cls(slot, 0, 0.0, used, "its count or total is not a number")
        if messages < 1:
            return cls(slot, 0, 0.0, used, f"its count is {messages:g}")
        return cls(slot, int(messages), points + 0.0, used)  # Perl reads -0 as 0


class History(NamedTuple):
    messages: int = 0
    total: float = 0.0

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> History:
        messages, total = 0, 0.0
        for entry in entries:
            messages, total = messages + entry.messages, total + entry.total
        return cls(messages, total)

    @property
    def mean(self) -> float | None:
        return self.total / self.messages if self.messages else None


class RecordKey(NamedTuple):
    """`owner` is an address, a signer or a network. Make one with `record_key`."""

    user: str
    owner: str
    name: str


class Record(NamedTuple):
    """A weighted sum of scores as it stood at `time`. SpamAssassin never sees these."""

    key: RecordKey
    weight: float
    total: float
    time: float
    note: str = ""
    """Where the last message came from."""

    def plus(self, other: Record, half_life: float) -> Record:
        """The sum at the later of the two times. redis.lua does the same."""
        key, weight, total, when, _ = self
        _, more, points, later, note = other
        if later >= when:
            kept = 0.5 ** ((later - when) / half_life)
            return Record(key, weight * kept + more, total * kept + points, later, note)
        kept = 0.5 ** ((when - later) / half_life)
        return Record(key, weight + more * kept, total + points * kept, when, note)

    def without(self, other: Record, half_life: float) -> Record:
        """This record less one that was added to it; unchanged if it cannot hold the other."""
        rest = self.plus(Record(other.key, -other.weight, -other.total, other.time), half_life)
        return rest if rest.weight > -1e-6 else self

    def pack(self) -> bytes:
        return b"%r %r %r %b" % (self.weight, self.total, self.time, self.note.encode())

    @classmethod
    def unpack(cls, key: RecordKey, value: bytes) -> Record:
        weight, total, when, note = value.split(b" ", 3)
        return cls(key, float(weight), float(total), float(when), note.decode())


Item = Entry | Record
RecordEdit = Callable[[Mapping[RecordKey, Record]], Mapping[RecordKey, Record | None]]
"""Given the records that are there, those to store; None removes one. It may be called again."""


class Update(NamedTuple):
    """One transaction: read all that it names, then write, unless its receipt is already there."""

    half_life: float = math.inf
    adds: Sequence[Record] = ()
    """Each is added to the record under its key."""
    reads: Sequence[RecordKey] = ()
    receipt: Record | None = None
    """Stored as it is, so that the same update counts once."""
    slot: EntrySlot | None = None
    """The entry to read. If it has no history, its fallback is read in its place."""
    score: float | None = None
    """Is added to that entry, which then takes over the fallback. The address's other entries go, but the local one.

    A damaged entry counts as none, and is overwritten.
    """


class Snapshot(NamedTuple):
    """What an update found, before it changed anything."""

    records: Mapping[RecordKey, Record]
    receipt: Record | None
    entries: Sequence[Entry]


class Size(NamedTuple):
    """Of a whole store."""

    entries: int
    records: int
    exact: bool = True


def fade(age: float, half_life: float) -> float:
    return math.pow(0.5, age / half_life) if age > 0 else 1.0


@dataclass(slots=True, unsafe_hash=True)
class Sum:
    """A record's two numbers at one moment. It is never changed; freezing it would triple the cost of making one."""

    weight: float = 0.0
    total: float = 0.0

    @property
    def mean(self) -> float:
        return self.total / self.weight if self.weight > 0 else 0.0

    def __iter__(self) -> Iterator[float]:
        return iter((self.weight, self.total))

    def at(self, key: RecordKey, when: float, note: str = "") -> Record:
        return Record(key, self.weight, self.total, when, note)

    def __add__(self, other: Sum) -> Sum:
        return Sum(self.weight + other.weight, self.total + other.total)

    def __sub__(self, other: Sum) -> Sum:
        """Never less than nothing."""
        return Sum(self.weight - other.weight, self.total - other.total) if self.weight - other.weight > 1e-6 else Sum()

    def __mul__(self, factor: float) -> Sum:
        return Sum(self.weight * factor, self.total * factor)


_NOTHING = Sum()


def faded(record: Record | None, now: float, half_life: float) -> Sum:
    if record is None:
        return _NOTHING
    kept = fade(now - record.time, half_life)
    return Sum(record.weight * kept, record.total * kept)


def record_key(user: str, owner: str, name: str) -> RecordKey:
    """A key in ASCII, short enough for every store."""
    if len(user) <= 80 and len(owner) <= 200 and len(name) <= 120 and (user + owner + name).isascii():
        return RecordKey(user, owner, name)
    return RecordKey(fit(escape(user), 80), fit(escape(owner), 200), fit(escape(name), 120))


def fit(text: str, size: int) -> str:
    """The text, or if it is over `size` bytes, its start and a digest of the whole.

    This and `escape` use `!`, which no address in a key can hold.
    """
    raw = to_bytes(text)
    if len(raw) <= size:
        return text
    tail = "!~" + hashlib.sha256(raw).hexdigest()[: min(32, size - 2)]
    return raw[: size - len(tail)].decode("utf-8", "ignore") + tail


def escape(text: str) -> str:
    """The text in ASCII, with every other byte written `!XX`."""
    if text.isascii():
        return text
    return "".join(chr(byte) if byte < 128 else f"!{byte:02X}" for byte in to_bytes(text))


def unescape(text: str) -> str:
    if "!" not in text:
        return text
    return to_text(_ESCAPED.sub(lambda match: bytes.fromhex(match[1].decode()), to_bytes(text)))

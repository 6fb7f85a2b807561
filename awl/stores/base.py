"""The contract of every store.

Each method is atomic across threads and processes, raises StoreError on failure, and is safe
while the milter runs. A walk holds no lock between its items, so its caller may be slow, and may
change the store; it gives every item that is there throughout, once.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import NamedTuple, TypeVar

from awl.history import Entry, EntrySlot
from awl.records import Record, RecordKey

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


T = TypeVar("T")


class Store(ABC):
    name: str
    """Where it is, for messages. It holds no password."""
    warnings: Sequence[str] = ()
    """What the admin should mend, though the store works."""
    blind_spot = ""
    """What this login cannot see, of which every command must warn."""
    holds_signers = True
    holds_dates = True
    can_walk = True

    @abstractmethod
    def update(self, update: Update) -> Snapshot:
        """All that a message writes goes this way."""

    @abstractmethod
    def correct(self, slot: EntrySlot, score: float | None, receipt: Record | None = None) -> Record | None:
        """Add a score to exactly this entry, for the admin or a program.

        A receipt is stored with it. If there was one before, its total leaves the entry, and it is returned. Without
        a score, that is all that happens, and no receipt stays.
        """

    @abstractmethod
    def change(self, keys: Sequence[RecordKey], change: RecordEdit) -> None:
        """Read records of one user and owner, and write what follows from them."""

    @abstractmethod
    def find(self, slot: EntrySlot) -> list[Entry]:
        """The sound entry at an unsigned slot, or a signer's entries on all networks."""

    @abstractmethod
    def find_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]: ...

    @abstractmethod
    def replace(self, user: str, address: str, entries: Sequence[Entry]) -> int:
        """Put these in place of all of an address's entries and records. Returns how many went."""

    @abstractmethod
    def entries(self, of: tuple[str, str] | None = None, *, dated: bool = True) -> Iterator[Entry]:
        """Walk all entries, or those of a user and address, damaged ones too.

        Without `dated`, a store may save the work of looking up when they were last used.
        """

    @abstractmethod
    def records(self, of: tuple[str, str] | None = None) -> Iterator[Record]:
        """Walk all records, or those of a user and owner."""

    @abstractmethod
    def merge(self, items: Sequence[Item], *, overwrite: bool = False) -> list[Item]:
        """Store each item, unless the entry there has more messages or the record there is newer.

        With `overwrite`, store it even then. Returns those that were not stored.
        """

    @abstractmethod
    def discard(self, items: Sequence[Item], *, if_unchanged: bool = True) -> list[Item]:
        """Remove the items, but not one that has learned since it was read. Returns those removed."""

    @abstractmethod
    def probe(self, records: bool = False) -> None:
        """Fail, or wait, as a message would, but leave no entry or record. With `records`, as one that stores those."""

    @abstractmethod
    def compact(self) -> None:
        """Give unused space back to the file system."""

    @abstractmethod
    def close(self) -> None: ...

    def size(self) -> Size:
        """A store that can be large counts in a faster way."""
        return Size(sum(1 for _ in self.entries(dated=False)), sum(1 for _ in self.records()))

    def tidy(self) -> None:
        """Clear what killed processes have left. It is cheap, and the milter calls it every few seconds."""
        return

    def sample(self, size: int) -> list[EntrySlot]:
        """A few of the entries' slots, from a store that another program may have filled."""
        return []

    def batch(self) -> AbstractContextManager[object]:
        """Let the calls inside share one commit, where that is cheaper.

        None is safe until it ends, and until then a listing may not show it.
        """
        return nullcontext()


Later = Callable[[Callable[[Store], object]], object]
"""Takes work on the store that no verdict waits for, and has it done."""


def chunks(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while chunk := list(islice(iterator, size)):
        yield chunk

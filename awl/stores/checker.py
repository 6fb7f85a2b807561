"""SpamAssassin's address list interface, and the store that stands on a site's own subclass of it.

Such a list has keys, counts and totals, and cannot be walked. Another user's entry has the key
`user/address|ip=base`. One of our records is three entries of one message each, under
`owner|ip=record:DIGEST:FIELD`; removing `owner|ip=none` removes them too. Only the records of users'
reports keep their notes: in further entries, `note0`, `note1` and so on, whose totals each hold six bytes.
"""

from __future__ import annotations

import hashlib
import importlib
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, NoReturn

from awl.history import SITE, Entry, EntrySlot
from awl.key import NO_NETWORK
from awl.records import HISTORY, Record, RecordKey
from awl.stores.base import chunks
from awl.stores.errors import StoreError, StoreSettingError
from awl.stores.table import Table, TableStore

_NOTE_BYTES = 6
"""As a whole number they have at most 15 digits, which a float holds exactly, even as text."""


@dataclass
class AddrEntry:
    """The history under one key. `addr` is the key, `address|ip=base`."""

    addr: str
    count: int = 0
    totscore: float = 0.0
    exists_p: bool = False
    signedby: str | None = None


class PersistentAddrList:
    """A factory of checkers, and the checker's interface.

    A subclass with these five methods works as a store. Calls to it are serialised within one
    process; between processes it must do its own locking, from `new_checker` to `finish`.
    """

    def new_checker(self) -> PersistentAddrList:
        """A checker for one piece of work, which ends with `finish`."""
        return self

    def get_addr_entry(self, addr: str, signedby: str | None = None) -> AddrEntry:
        """The entry under a key; one with a count of zero if there is none."""
        raise NotImplementedError

    def add_score(self, entry: AddrEntry, score: float) -> AddrEntry:
        """Add one message to the entry, in the list and in `entry`."""
        raise NotImplementedError

    def remove_entry(self, entry: AddrEntry) -> None:
        """Remove the entry. One with `ip=none` takes all of that address's entries with it."""
        raise NotImplementedError

    def finish(self) -> None:
        """Release what the checker holds."""


def load_factory(name: str) -> Callable[[], PersistentAddrList]:
    module, _, attribute = name.partition(":")
    try:
        factory: Callable[[], PersistentAddrList] = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise StoreSettingError(f"cannot load {name!r}, which should be MODULE:CLASS: {error}") from error
    return factory


class _CheckerTable(Table):
    def __init__(self, checker: PersistentAddrList) -> None:
        self._checker = checker

    def _fetch(self, slot: EntrySlot) -> Any:
        key = slot.key if slot.user == SITE else f"{slot.user}/{slot.key}"
        return self._checker.get_addr_entry(key, slot.signer or None)

    def get(self, slot: EntrySlot) -> Entry | None:
        found = self._fetch(slot)
        return Entry.checked(slot, found.count, found.totscore) if found.count else None

    def signed(self, slot: EntrySlot) -> list[Entry]:
        entry = self.get(slot)
        return [entry] if entry else []

    def add(self, slot: EntrySlot, old: Entry | None, messages: int, total: float) -> None:
        if messages == 1 and not (old and old.damage):
            self._checker.add_score(self._fetch(slot), total)
        else:
            super().add(slot, old, messages, total)

    def put(self, entry: Entry) -> None:
        if self.get(entry.slot):
            self.delete(entry.slot)
        for _ in range(entry.messages):
            self._checker.add_score(self._fetch(entry.slot), entry.total / entry.messages)

    def delete(self, slot: EntrySlot) -> None:
        self._checker.remove_entry(self._fetch(slot))

    def delete_address(self, user: str, address: str) -> int:
        self.delete(EntrySlot(user, address, NO_NETWORK))
        return 1

    def get_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]:
        found = {}
        for key in keys:
            parts = [self._fetch(slot) for slot in _record_slots(key)]
            if all(part.count == 1 for part in parts):
                weight, total, when = (part.totscore for part in parts)
                found[key] = Record(key, weight, total, when, self._note(key))
        return found

    def put_records(self, records: Sequence[Record]) -> None:
        for record in records:
            for slot, value in zip(_record_slots(record.key), record[1:4], strict=True):
                self.put(Entry(slot, 1, value))
            self._put_note(record.key, record.note)

    def delete_record(self, key: RecordKey) -> None:
        for slot in _record_slots(key):
            self.delete(slot)
        self._put_note(key, "")

    def _note_entries(self, key: RecordKey) -> Iterator[Any]:
        if _keeps_note(key):
            for number in count():
                if not (entry := self._fetch(_record_slot(key, f"note{number}"))).count:
                    return
                yield entry

    def _note(self, key: RecordKey) -> str:
        parts = (int(entry.totscore).to_bytes(_NOTE_BYTES, "little") for entry in self._note_entries(key))
        return b"".join(parts).rstrip(b"\0").decode()

    def _put_note(self, key: RecordKey, note: str) -> None:
        if _keeps_note(key) and note != self._note(key):
            for entry in reversed(list(self._note_entries(key))):  # so that a failure leaves no gap
                self._checker.remove_entry(entry)
            for number, part in enumerate(chunks(note.encode(), _NOTE_BYTES)):
                self.put(Entry(_record_slot(key, f"note{number}"), 1, int.from_bytes(part, "little")))

    def delete_owner(self, user: str, owner: str) -> int:
        self.delete(EntrySlot(user, owner, NO_NETWORK))
        return 0


def _keeps_note(key: RecordKey) -> bool:
    """Notes cost calls, so only reports and histories have theirs. A history's keeps it from being inherited twice."""
    return key.owner.startswith("!reports") or key.name.startswith(HISTORY)


def _record_slot(key: RecordKey, part: str) -> EntrySlot:
    name = hashlib.sha256(key.name.encode()).hexdigest()[:24]
    return EntrySlot(key.user, key.owner, f"record:{name}:{part}")


def _record_slots(key: RecordKey) -> list[EntrySlot]:
    return [_record_slot(key, part) for part in ("weight", "total", "time")]


class CustomStore(TableStore):
    holds_dates = can_walk = False

    def __init__(self, addr_list: PersistentAddrList) -> None:
        self.name = type(addr_list).__name__
        self._list = addr_list
        self._lock = threading.Lock()

    @classmethod
    def from_factory(cls, name: str) -> CustomStore:
        factory = load_factory(name)
        try:
            return cls(factory())
        except Exception as error:
            raise StoreError(f"{name}: {type(error).__name__}: {error}") from error

    @contextmanager
    def _transaction(
        self, write: bool, owners: Collection[tuple[str, str]] = (), records: bool = False
    ) -> Iterator[Table]:
        with self._lock:
            try:
                checker = self._list.new_checker()
                try:
                    yield _CheckerTable(checker)
                finally:
                    checker.finish()
            except Exception as error:
                raise StoreError(f"{self.name}: {type(error).__name__}: {error}") from error

    def entries(self, of: tuple[str, str] | None = None, *, dated: bool = True) -> Iterator[Entry]:
        self._refuse("listed")

    def records(self, of: tuple[str, str] | None = None) -> Iterator[Record]:
        self._refuse("listed")

    def compact(self) -> None:
        self._refuse("compacted")

    def close(self) -> None:
        """Each checker has been finished."""

    def _refuse(self, what: str) -> NoReturn:
        raise StoreError(f"{self.name}: a PersistentAddrList of your own cannot be {what}")

"""A store that reads through to another, and keeps every change in memory."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

from awl.history import Entry, EntrySlot
from awl.records import Record, RecordKey
from awl.stores.base import Store
from awl.stores.table import Table, TableStore

_Owner = tuple[str, str]


class _Changes(Table):
    """None stands for what was deleted. An owner in `_cleared` has nothing left in the base."""

    def __init__(self, base: Store | None) -> None:
        self._base = base
        self.entries: dict[_Owner, dict[EntrySlot, Entry | None]] = {}
        self.records: dict[RecordKey, Record | None] = {}
        self._cleared: set[_Owner] = set()
        self._cleared_records: set[_Owner] = set()

    def get(self, slot: EntrySlot) -> Entry | None:
        changed = self.entries.get(slot[:2], {})
        if slot in changed:
            return changed[slot]
        return next((entry for entry in self._below(slot) if entry.slot.base == slot.base), None)

    def signed(self, slot: EntrySlot) -> list[Entry]:
        found: dict[str, Entry | None] = {entry.slot.base: entry for entry in self._below(slot)}
        for kept_at, entry in self.entries.get(slot[:2], {}).items():
            if kept_at.signer == slot.signer:
                found[kept_at.base] = entry
        return [entry for entry in found.values() if entry]

    def put(self, entry: Entry) -> None:
        self.entries.setdefault(entry.slot[:2], {})[entry.slot] = entry

    def delete(self, slot: EntrySlot) -> None:
        self.entries.setdefault(slot[:2], {})[slot] = None

    def delete_address(self, user: str, address: str) -> int:
        self._cleared.add((user, address))
        return len(self.entries.pop((user, address), ()))

    def get_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]:
        found = {key: record for key in keys if (record := self.records.get(key))}
        if self._base is not None:
            rest = [key for key in keys if key not in self.records and key[:2] not in self._cleared_records]
            found.update(self._base.find_records(rest))
        return found

    def put_records(self, records: Sequence[Record]) -> None:
        for record in records:
            self.records[record.key] = record

    def delete_record(self, key: RecordKey) -> None:
        self.records[key] = None

    def delete_owner(self, user: str, owner: str) -> int:
        self._cleared_records.add((user, owner))
        keys = [key for key in self.records if key[:2] == (user, owner)]
        for key in keys:
            del self.records[key]
        return len(keys)

    def _below(self, slot: EntrySlot) -> list[Entry]:
        return [] if self._base is None or slot[:2] in self._cleared else self._base.find(slot)


class OverlayStore(TableStore):
    """For one thread. Its walks give only what is in memory."""

    def __init__(self, base: Store | None = None) -> None:
        self.name = "memory"
        self.holds_signers = base is None or base.holds_signers
        self.base = base
        self._changes = _Changes(base)

    def _transaction(
        self, write: bool, owners: Collection[_Owner] = (), records: bool = False
    ) -> AbstractContextManager[Table]:
        return nullcontext(self._changes)

    def entries(self, of: _Owner | None = None, *, dated: bool = True) -> Iterator[Entry]:
        groups = [group for owner, group in self._changes.entries.items() if of in (None, owner)]
        return iter([entry for group in groups for entry in group.values() if entry])

    def records(self, of: _Owner | None = None) -> Iterator[Record]:
        return iter([record for key, record in self._changes.records.items() if record and of in (None, key[:2])])

    def compact(self) -> None:
        """Memory has no unused space to give back."""

    def close(self) -> None:
        if self.base is not None:
            self.base.close()

"""The store contract, written once over a few primitives that run inside a transaction."""

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager

from awl.history import Entry, EntrySlot, History
from awl.key import LOCAL, NO_NETWORK
from awl.records import Record, RecordKey, record_key
from awl.stores.base import Item, RecordEdit, Snapshot, Store, Update


class Table(ABC):
    """A store's content during one transaction."""

    @abstractmethod
    def get(self, slot: EntrySlot) -> Entry | None:
        """The entry at exactly this slot, damaged or not."""

    @abstractmethod
    def signed(self, slot: EntrySlot) -> list[Entry]:
        """The entries of the slot's address and signer, on all networks."""

    @abstractmethod
    def put(self, entry: Entry) -> None: ...

    @abstractmethod
    def delete(self, slot: EntrySlot) -> None: ...

    @abstractmethod
    def delete_address(self, user: str, address: str) -> int: ...

    @abstractmethod
    def get_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]: ...

    @abstractmethod
    def put_records(self, records: Sequence[Record]) -> None: ...

    @abstractmethod
    def delete_record(self, key: RecordKey) -> None: ...

    @abstractmethod
    def delete_owner(self, user: str, owner: str) -> int: ...

    def add(self, slot: EntrySlot, old: Entry | None, messages: int, total: float) -> None:
        """Add to the entry at the slot, which was `old` when this transaction read it."""
        if old is not None:
            messages, total = messages + old.messages, total + old.total
        self.put(Entry(slot, messages, total, time.time()))

    def remove(self, item: Item, if_unchanged: bool) -> bool:
        if isinstance(item, Record):
            record = self.get_records([item.key]).get(item.key)
            if record is None or (if_unchanged and record != item):
                return False
            self.delete_record(item.key)
        else:
            entry = self.get(item.slot)
            if entry is None or (if_unchanged and entry[:3] != item[:3]):
                return False
            self.delete(item.slot)
        return True

    def merge(self, items: Sequence[Item], overwrite: bool) -> list[Item]:
        passed: list[Item] = []
        for entry in (item for item in items if isinstance(item, Entry)):
            old = None if overwrite else self.get(entry.slot)
            if old is None or old.messages <= entry.messages:
                self.put(entry)
            else:
                passed.append(entry)
        if records := [item for item in items if isinstance(item, Record)]:
            there = {} if overwrite else self.get_records([record.key for record in records])
            self.put_records([new for new in records if there.get(new.key, new).time <= new.time])
            passed += [new for new in records if there.get(new.key, new).time > new.time]
        return passed

    def matching(self, slot: EntrySlot) -> list[Entry]:
        if slot.signer:
            return self.signed(slot)
        entry = self.get(slot)
        return [] if entry is None else [entry]


class TableStore(Store):
    @abstractmethod
    def _transaction(
        self, write: bool, owners: Collection[tuple[str, str]] = (), records: bool = False
    ) -> AbstractContextManager[Table]:
        """A transaction that excludes other writers to these users' addresses or owners.

        `records` says that it may store records.
        """

    def update(self, update: Update) -> Snapshot:
        receipt, slot = update.receipt, update.slot and self._held(update.slot)
        written: list[RecordKey] = []
        owners = {slot[:2]} if slot and update.score is not None else set()
        for record in (*update.adds, receipt) if receipt else update.adds:
            written.append(record.key)
            owners.add(record.key[:2])
        with self._transaction(True, owners, records=bool(written)) as table:
            records = table.get_records([*written, *update.reads])
            earlier = records.get(receipt.key) if receipt else None
            found = table.matching(slot) if slot else []
            sound = _sound(found)
            moved = _fallback(table, slot) if slot and not sound else []
            before = Snapshot(records, earlier, sound or moved)
            if earlier:
                return before
            changed = [receipt] if receipt else []
            changed += [
                old.plus(add, update.half_life) if (old := records.get(add.key)) else add for add in update.adds
            ]
            if changed:
                table.put_records(changed)
            if slot and update.score is not None:
                _add_score(table, slot, update.score, found, moved)
            return before

    def correct(self, slot: EntrySlot, score: float | None, receipt: Record | None = None) -> Record | None:
        slot = self._held(slot)
        owners = {slot[:2], receipt.key[:2]} if receipt else {slot[:2]}
        with self._transaction(True, owners, records=receipt is not None and score is not None) as table:
            earlier = table.get_records([receipt.key]).get(receipt.key) if receipt else None
            if (earlier.total if earlier else None) == score:
                return earlier
            entry = _at(slot, table.matching(slot))
            held, messages, total = entry.messages if entry else 0, int(score is not None), score or 0.0
            if earlier and held:
                messages, total = messages - int(earlier.weight), total - earlier.total
            if held + messages > 0:
                table.add(slot, entry, messages, total)
            else:
                table.delete(slot)
            if receipt and score is None:
                table.delete_record(receipt.key)
            elif receipt:
                table.put_records([receipt])
            return earlier

    def change(self, keys: Sequence[RecordKey], change: RecordEdit) -> None:
        with self._transaction(True, [keys[0][:2]], records=True) as table:
            changed = change(table.get_records(keys))
            if records := [record for record in changed.values() if record]:
                table.put_records(records)
            for key, record in changed.items():
                if record is None:
                    table.delete_record(key)

    def find(self, slot: EntrySlot) -> list[Entry]:
        with self._transaction(False) as table:
            return _sound(table.matching(self._held(slot)))

    def find_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]:
        with self._transaction(False) as table:
            return table.get_records(keys)

    def replace(self, user: str, address: str, entries: Sequence[Entry]) -> int:
        with self._transaction(True, [(user, address)]) as table:
            gone = table.delete_address(user, address)
            gone += table.delete_owner(*record_key(user, address, "")[:2])
            for entry in entries:
                table.put(entry)
            return gone

    def merge(self, items: Sequence[Item], *, overwrite: bool = False) -> list[Item]:
        with self._transaction(True, records=any(isinstance(item, Record) for item in items)) as table:
            return table.merge(items, overwrite)

    def discard(self, items: Sequence[Item], *, if_unchanged: bool = True) -> list[Item]:
        with self._transaction(True) as table:
            return [item for item in items if table.remove(item, if_unchanged)]

    def probe(self, records: bool = False) -> None:
        with self._transaction(True, records=records) as table:
            table.get(EntrySlot("", "probe", NO_NETWORK))

    def _held(self, slot: EntrySlot) -> EntrySlot:
        return slot if self.holds_signers else slot._replace(signer="")


def _add_score(table: Table, slot: EntrySlot, score: float, found: list[Entry], moved: list[Entry]) -> None:
    """`found` is what the slot holds, and `moved` the fallback that it takes over, if any."""
    if not moved:
        table.add(slot, _at(slot, found), 1, score)
        return
    history = History.of(moved)
    local = _sound(table.matching(EntrySlot(slot.user, slot.address, LOCAL)))
    table.delete_address(slot.user, slot.address)
    for entry in local:
        table.put(entry)
    table.add(slot, None, history.messages + 1, history.total + score)


def _sound(entries: list[Entry]) -> list[Entry]:
    return entries and [entry for entry in entries if not entry.damage]


def _fallback(table: Table, slot: EntrySlot) -> list[Entry]:
    fallback = slot.fallback
    return _sound(table.matching(fallback)) if fallback else []


def _at(slot: EntrySlot, found: list[Entry]) -> Entry | None:
    for entry in found:
        if entry.slot.base == slot.base:
            return entry
    return None

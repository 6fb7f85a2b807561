"""The default store: an LMDB file. docs/stores.rst lists its keys."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice
from threading import get_ident
from typing import Any, TypeVar

from awl.history import LONGEST_ADDRESS, SITE, Entry, EntrySlot
from awl.key import split_key, to_bytes, to_text
from awl.records import Record, RecordKey, fit
from awl.stores.base import Size
from awl.stores.dbm.formats import TOTAL, pack
from awl.stores.dbm.lmdb_file import LmdbFile
from awl.stores.table import Table, TableStore

T = TypeVar("T")

# No address starts with NUL, so all that is not the site's list sorts before it.
_USER, _RECORD, _SITE_START = b"\0u", b"\0r", b"\1"
_USED, _NAME = b"|used", b"|name"
_SIGNER = "|by="
_SHORTENED = b"!~"
_PAGE = 3000


def _address_key(user: str, address: str) -> bytes:
    key = to_bytes(fit(address, LONGEST_ADDRESS))
    return key if user == SITE else _USER + to_bytes(fit(user, 80)) + b"\0" + key


def _signer_key(slot: EntrySlot) -> bytes:
    key = _address_key(slot.user, slot.address)
    return key + to_bytes(_SIGNER + fit(slot.signer, 90)) if slot.signer else key


def _key(slot: EntrySlot) -> bytes:
    user, address, base, signer = slot
    if user == SITE and base and not signer and len(address) < 64 and len(base) < 16:  # so nothing needs to fit
        return f"{address}|ip={base}".encode("utf-8", "surrogateescape")
    return _signer_key(slot) + (b"|ip=" + to_bytes(fit(slot.base, 60)) if slot.base else b"")


def _record_key(*parts: str) -> bytes:
    return _RECORD + "\0".join(parts).encode()


class LmdbTable(Table):
    def __init__(self, transaction: Any) -> None:
        self.raw = transaction

    def get(self, slot: EntrySlot) -> Entry | None:
        return self._read(_key(slot), slot)

    def signed(self, slot: EntrySlot) -> list[Entry]:
        keys = self.keys(_signer_key(slot) + b"|ip=")
        return [entry for key in keys if (entry := self.entry_at(key))]

    def put(self, entry: Entry) -> None:
        key = _key(entry.slot)
        count, total = pack(entry)
        self.raw.put(key, count)
        self.raw.put(key + TOTAL, total)
        if entry.used is not None:
            self.raw.put(key + _USED, b"%d" % entry.used)
        if _SHORTENED in key:
            self.raw.put(key + _NAME, to_bytes("\0".join(entry.slot)))

    def delete(self, slot: EntrySlot) -> None:
        key = _key(slot)
        for suffix in (b"", TOTAL, _USED, _NAME):
            self.raw.delete(key + suffix)

    def delete_address(self, user: str, address: str) -> int:
        return sum(key.endswith(TOTAL) for key in self.delete_prefix(_address_key(user, address) + b"|"))

    def get_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]:
        get, unpack, join = self.raw.get, Record.unpack, "\0".join
        return {key: unpack(key, value) for key in keys if (value := get(_RECORD + join(key).encode()))}

    def put_records(self, records: Sequence[Record]) -> None:
        put, join = self.raw.put, "\0".join
        for record in records:
            put(_RECORD + join(record.key).encode(), record.pack())

    def delete_record(self, key: RecordKey) -> None:
        self.raw.delete(_record_key(*key))

    def delete_owner(self, user: str, owner: str) -> int:
        return len(self.delete_prefix(_record_key(user, owner, "")))

    def keys(self, prefix: bytes, start: bytes = b"") -> Iterator[bytes]:
        cursor = self.raw.cursor()
        if cursor.set_range(max(prefix, start)):
            for key in cursor.iternext(values=False):
                if not key.startswith(prefix):
                    return
                yield key

    def delete_prefix(self, prefix: bytes) -> list[bytes]:
        keys = list(self.keys(prefix))
        for key in keys:
            self.raw.delete(key)
        return keys

    def entry_at(self, key: bytes) -> Entry | None:
        """The entry that this key is the first record of, if any."""
        if key.endswith(TOTAL):
            key = key[: -len(TOTAL)]
            if not key or self.raw.get(key) is not None:
                return None
        elif key.endswith((_USED, _NAME)):
            return None
        return self._read(key, self._slot(key))

    def record_at(self, key: bytes) -> Record:
        return Record.unpack(RecordKey(*key[len(_RECORD) :].decode().split("\0")), self.raw.get(key))

    def _read(self, key: bytes, slot: EntrySlot) -> Entry | None:
        count, total = self.raw.get(key), self.raw.get(key + TOTAL)
        if count is None and total is None:
            return None
        used = self.raw.get(key + _USED)
        return Entry.checked(slot, count, total, float(used) if used and used.isdigit() else None)

    def _slot(self, key: bytes) -> EntrySlot:
        if _SHORTENED in key and (name := self.raw.get(key + _NAME)):
            return EntrySlot(*to_text(name).split("\0"))
        user, text = SITE, to_text(key)
        if key.startswith(_USER):
            user, _, text = text[len(_USER) :].partition("\0")
        who, base = split_key(text)
        address, _, signer = who.partition(_SIGNER)
        return EntrySlot(user, address, base, signer)


class LmdbStore(TableStore):
    def __init__(self, path: str, mode: int = 0o600, model: str | None = None) -> None:
        self.name = path
        self._file = LmdbFile.acquire(path, mode, model)
        self._closed = False
        self._batches: dict[int, LmdbTable] = {}

    @contextmanager
    def table(self, write: bool) -> Iterator[LmdbTable]:
        with self._file.transaction(write) as transaction:
            yield LmdbTable(transaction)

    def _transaction(
        self, write: bool, owners: Collection[tuple[str, str]] = (), records: bool = False
    ) -> AbstractContextManager[Table]:
        batch = self._batches.get(get_ident())
        return nullcontext(batch) if batch else self.table(write)

    @contextmanager
    def batch(self) -> Iterator[None]:
        with self._file.transaction(write=True) as transaction:
            self._batches[get_ident()] = LmdbTable(transaction)
            try:
                yield
            finally:
                self._batches.pop(get_ident(), None)

    def entries(self, of: tuple[str, str] | None = None, *, dated: bool = True) -> Iterator[Entry]:
        if of is None:
            yield from self.walk(b"", LmdbTable.entry_at, _SITE_START)
            yield from self.walk(_USER, LmdbTable.entry_at)
        else:
            yield from self.walk(_address_key(*of) + b"|", LmdbTable.entry_at)

    def records(self, of: tuple[str, str] | None = None) -> Iterator[Record]:
        return self.walk(_record_key(*of, "") if of else _RECORD, LmdbTable.record_at)

    def walk(self, prefix: bytes, read: Callable[[LmdbTable, bytes], T | None], start: bytes = b"") -> Iterator[T]:
        """A page a transaction: a reader that stayed open would make the file grow."""
        while True:
            with self.table(write=False) as table:
                keys = list(islice(table.keys(prefix, start), _PAGE))
                page = [item for key in keys if (item := read(table, key)) is not None]
            yield from page
            if len(keys) < _PAGE:
                return
            start = keys[-1] + b"\0"

    def size(self) -> Size:
        return Size(
            self._count(_SITE_START, None, TOTAL) + self._count(_USER, _SITE_START, TOTAL), self._count(_RECORD, _USER)
        )

    def _count(self, start: bytes, end: bytes | None, suffix: bytes = b"") -> int:
        """The keys in a range that end so. No Python runs for each."""
        count = 0
        while True:
            with self.table(write=False) as table:
                cursor = table.raw.cursor()
                keys = list(islice(cursor.iternext(values=False), 10 * _PAGE)) if cursor.set_range(start) else []
            if end is not None:
                del keys[bisect_left(keys, end) :]
            count += b"\r\0".join([*keys, b""]).count(suffix + b"\r\0")
            if len(keys) < 10 * _PAGE:
                return count
            start = keys[-1] + b"\0"

    def tidy(self) -> None:
        self._file.clear_dead_readers()

    def compact(self) -> None:
        self._file.compact()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._file.release()

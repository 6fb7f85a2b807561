"""SpamAssassin's own DBM file, used in place under its lock.

The file is opened and closed in each transaction, as spamd does, and holds only what spamd would
write. Dates, other users' lists, signed entries and our records go in an LMDB file beside it.
A date is kept with the count at the time: if that has changed, spamd has used the entry since.
GDBM and SDBM files can be read and cleaned, but not added to.
"""

import os
import shlex
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from importlib import import_module
from itertools import islice

from awl.history import LONGEST_ADDRESS, SITE, Entry, EntrySlot
from awl.key import split_key, to_bytes, to_text
from awl.records import Record, RecordKey, fit
from awl.stores.base import Item, Size, chunks
from awl.stores.dbm.files import COMPANION, NO_SPACE, explained, file_format, is_nearly_full
from awl.stores.dbm.formats import TOTAL, HashFile, pack
from awl.stores.dbm.lmdb_store import LmdbStore, LmdbTable
from awl.stores.dbm.lock import FileLock
from awl.stores.errors import StoreError
from awl.stores.location import StoreOptions
from awl.stores.table import Table, TableStore

_CLASSES = {"berkeley": "BerkeleyFile", "gdbm": "GdbmFile", "sdbm": "SdbmFile"}
_DATE = b"\0d"


def _is_plain(slot: EntrySlot) -> bool:
    return slot.user == SITE and not slot.signer


def _date_key(slot: EntrySlot) -> bytes:
    return _DATE + to_bytes(f"{fit(slot.address, 255)}|{fit(slot.base, 60)}")


def _with_date(entry: Entry, companion: LmdbTable) -> Entry:
    used, _, messages = companion.raw.get(_date_key(entry.slot), b"").partition(b" ")
    return entry._replace(used=float(used)) if messages == b"%d" % entry.messages else entry


class _SharedTable(Table):
    """`companion(create)` gives the LMDB file's table, or None if there is no such file."""

    def __init__(self, file: HashFile, companion: Callable[[bool], LmdbTable | None], refusal: str) -> None:
        self._file = file
        self._companion = companion
        self._refusal = refusal

    def get(self, slot: EntrySlot) -> Entry | None:
        companion = self._companion(False)
        if not _is_plain(slot):
            return companion.get(slot) if companion else None
        key = to_bytes(slot.key)
        count, total = self._file.get(key), self._file.get(key + TOTAL)
        if count is None and total is None:
            # A long address comes from an SQL table in its short form, until a message gives the whole.
            short = slot._replace(address=fit(slot.address, LONGEST_ADDRESS))
            return None if short == slot or (copied := self.get(short)) is None else copied._replace(slot=slot)
        entry = Entry.checked(slot, count, total)
        return _with_date(entry, companion) if companion else entry

    def signed(self, slot: EntrySlot) -> list[Entry]:
        companion = self._companion(False)
        return companion.signed(slot) if companion else []

    def put(self, entry: Entry) -> None:
        if not _is_plain(entry.slot):
            self._writable_companion().put(entry)
            return
        if not self._file.takes_new_entries:
            raise StoreError(self._refusal)
        key = to_bytes(entry.slot.key)
        count, total = pack(entry)
        if entry.used is not None:
            self._writable_companion().raw.put(_date_key(entry.slot), b"%d %s" % (entry.used, count))
        if (short := fit(entry.slot.address, LONGEST_ADDRESS)) != entry.slot.address:
            self.delete(entry.slot._replace(address=short))
        self._file.put(key, count)
        self._file.put(key + TOTAL, total)

    def delete(self, slot: EntrySlot) -> None:
        if companion := self._companion(False):
            companion.delete(slot)
        if _is_plain(slot):
            self._file.delete(to_bytes(slot.key))
            self._file.delete(to_bytes(slot.key) + TOTAL)
            if companion:
                companion.raw.delete(_date_key(slot))

    def delete_address(self, user: str, address: str) -> int:
        companion = self._companion(False)
        gone = companion.delete_address(user, address) if companion else 0
        if user == SITE:
            prefix = tuple(to_bytes(name) + b"|" for name in (address, fit(address, LONGEST_ADDRESS)))
            for key in [key for key, _ in self._file.items() if key.startswith(prefix)]:
                self._file.delete(key)
                gone += key.endswith(TOTAL)
            if companion:
                companion.delete_prefix(_date_key(EntrySlot(user, address, "")))
        return gone

    def get_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]:
        companion = self._companion(False)
        return companion.get_records(keys) if companion else {}

    def put_records(self, records: Sequence[Record]) -> None:
        self._writable_companion().put_records(records)

    def delete_record(self, key: RecordKey) -> None:
        self._writable_companion().delete_record(key)

    def delete_owner(self, user: str, owner: str) -> int:
        companion = self._companion(False)
        return companion.delete_owner(user, owner) if companion else 0

    def _writable_companion(self) -> LmdbTable:
        companion = self._companion(self._file.takes_new_entries)
        if companion is None:
            raise StoreError(self._refusal)
        return companion


class SpamAssassinStore(TableStore):
    def __init__(self, path: str, format_name: str, options: StoreOptions) -> None:
        self.name = path
        self._format: type[HashFile] = getattr(import_module(f"awl.stores.dbm.{format_name}"), _CLASSES[format_name])
        self._options = options
        self._data_file = path + self._format.suffixes[0]
        self._lock = FileLock(path, self._data_file, options.lock_method, options.file_mode)
        self._thread_lock = threading.RLock()
        self._current: Table | None = None
        self._companion: LmdbStore | None = None
        self._refusal = (
            f"{path}: a {self._format.label} file can be listed, cleaned and copied from, but not added to. "
            f"Convert it: awl-milter copy {shlex.quote(path)} {shlex.quote(path + '.lmdb')}"
        )
        if not self._format.takes_new_entries:
            self.warnings = (self._refusal,)
            self.holds_dates = False
        if file_format(path) is None:
            with self._locked(write=True):
                if file_format(path) is None:
                    self._format.write_new(path, options.file_mode, ())
        with self._transaction(write=False):
            pass

    @contextmanager
    def _locked(self, write: bool) -> Iterator[None]:
        deadline = time.monotonic() + self._options.timeout
        if not self._thread_lock.acquire(timeout=self._options.timeout):
            raise StoreError(f"{self.name}: timed out waiting for the lock")
        with ExitStack() as stack:
            stack.callback(self._thread_lock.release)
            stack.enter_context(explained(self.name, ValueError))
            # Who may only read cannot lock, and reads as SpamAssassin's sa-awl does.
            if write or all(os.access(path, os.W_OK) for path in (os.path.dirname(self.name), self._data_file)):
                stack.enter_context(self._lock.held(deadline))
            yield

    @contextmanager
    def _transaction(
        self, write: bool, owners: Collection[tuple[str, str]] = (), records: bool = False
    ) -> Iterator[Table]:
        if owners:
            self._prepare_to_add()
        if self._thread_lock.acquire(blocking=False):
            current = self._current  # ours, since we could take the lock
            self._thread_lock.release()
            if current is not None:
                yield current
                return
        with self._locked(write), ExitStack() as stack:
            opened: list[LmdbTable] = []

            def companion(create: bool) -> LmdbTable | None:
                if not opened and (store := self._open_companion(create)):
                    opened.append(stack.enter_context(store.table(write)))
                return opened[0] if opened else None

            with closing(self._format(self.name, write)) as file:
                self._current = _SharedTable(file, companion, self._refusal)
                try:
                    yield self._current
                finally:
                    self._current = None

    def batch(self) -> AbstractContextManager[object]:
        return self._transaction(write=True)

    def merge(self, items: Sequence[Item], *, overwrite: bool = False) -> list[Item]:
        self._prepare_to_add()
        return super().merge(items, overwrite=overwrite)

    def probe(self, records: bool = False) -> None:
        self._refuse_if_old_format()
        super().probe(records)

    def entries(self, of: tuple[str, str] | None = None, *, dated: bool = True) -> Iterator[Entry]:
        companion = self._open_companion(False)
        if of is None or of[0] == SITE:
            plain = self._walk(to_bytes(of[1]) + b"|" if of else b"")
            if companion is None or not dated:
                yield from plain
            else:
                for chunk in chunks(plain, 1000):
                    with companion.table(write=False) as table:
                        chunk[:] = [_with_date(entry, table) for entry in chunk]
                    yield from chunk
        if companion is not None:
            yield from companion.entries(of)

    def size(self) -> Size:
        companion = self._open_companion(False)
        ours = companion.size() if companion else Size(0, 0)
        with explained(self.name, ValueError), self._snapshot() as file:
            return ours._replace(entries=ours.entries + file.count() // 2)

    def sample(self, size: int) -> list[EntrySlot]:
        with self._locked(write=False), closing(self._format(self.name, False)) as file:
            keys = (key for key, _ in file.items() if not key.endswith(TOTAL))
            return [EntrySlot(SITE, *split_key(to_text(key))) for key in islice(keys, size)]

    def records(self, of: tuple[str, str] | None = None) -> Iterator[Record]:
        companion = self._open_companion(False)
        return companion.records(of) if companion else iter(())

    def compact(self) -> None:
        self._refuse_if_old_format()
        with self._locked(write=True), closing(self._format(self.name, False)) as old:
            self._format.write_new(os.path.realpath(self.name), self._options.file_mode, old.items())
        if companion := self._open_companion(False):
            # Dates of entries that SpamAssassin has removed.
            for keys in chunks(companion.walk(_DATE, lambda _, key: key), 1000):
                with self._transaction(write=True) as table, companion.table(write=True) as dates:
                    for key in keys:
                        address, _, base = to_text(key[len(_DATE) :]).rpartition("|")
                        if "!~" not in address and table.get(EntrySlot(SITE, address, base)) is None:
                            dates.raw.delete(key)
            companion.compact()

    def tidy(self) -> None:
        if self._companion is not None:
            self._companion.tidy()

    def close(self) -> None:
        self._lock.close()
        if self._companion is not None:
            self._companion.close()

    def _prepare_to_add(self) -> None:
        """Nothing here can be rolled back, so what could stop the work is tried before it starts."""
        self._refuse_if_old_format()
        if is_nearly_full(self.name):
            raise StoreError(f"{self.name}: {NO_SPACE}, or too little to write safely")
        self._open_companion(True)

    def _refuse_if_old_format(self) -> None:
        if not self._format.takes_new_entries:
            raise StoreError(self._refusal)

    def _open_companion(self, create: bool) -> LmdbStore | None:
        path = self.name + COMPANION
        with self._thread_lock:
            if self._companion is None and (create or os.path.exists(path)):
                self._companion = LmdbStore(path, model=self._data_file)
            return self._companion

    @contextmanager
    def _snapshot(self) -> Iterator[HashFile]:
        """A private copy to walk, so that neither a slow reader nor a deletion disturbs anything."""
        with tempfile.TemporaryDirectory(prefix="awl-") as folder:
            copy = os.path.join(folder, "list")
            with self._locked(write=False):
                for suffix in self._format.suffixes:
                    shutil.copyfile(self.name + suffix, copy + suffix)
            file = self._format(copy, False, walking=True)
        with closing(file):  # it has no name now, so even a kill leaves nothing behind
            yield file

    def _walk(self, prefix: bytes) -> Iterator[Entry]:
        with explained(self.name, ValueError), self._snapshot() as file:
            unpaired_totals = 0
            get, checked = file.get, Entry.checked
            for key, value in file.items():
                if prefix and not key.startswith(prefix):
                    continue
                if key.endswith(TOTAL):
                    unpaired_totals += 1
                    continue
                if (total := get(key + TOTAL)) is not None:
                    unpaired_totals -= 1
                address, base = split_key(to_text(key))
                yield checked(EntrySlot(SITE, address, base), value, total)
            for key, value in file.items() if unpaired_totals else ():
                stem = key.removesuffix(TOTAL)
                if stem != key and key.startswith(prefix) and file.get(stem) is None:
                    yield Entry.checked(EntrySlot(SITE, *split_key(to_text(stem))), None, value)

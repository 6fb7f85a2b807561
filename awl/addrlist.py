"""The built-in stores behind SpamAssassin's address list interface."""

import math
import os
from typing import Any

from awl.history import SITE, EntrySlot, History
from awl.key import NO_NETWORK, split_key
from awl.stores import open_store
from awl.stores.base import Store
from awl.stores.checker import AddrEntry, CustomStore, PersistentAddrList
from awl.stores.errors import StoreSettingError
from awl.stores.location import StoreOptions, locate


class _BuiltInAddrList(PersistentAddrList):
    """Every call is a transaction of its own, so a checker holds nothing and threads may share it."""

    def __init__(self, options: StoreOptions, username: str) -> None:
        self._store = open_store(options, create=True)
        self._username = username

    def get_addr_entry(self, addr: str, signedby: str | None = None) -> AddrEntry:
        found = [entry for slot in self._slots(addr, signedby) for entry in self._store.find(slot)]
        history = History.of(found)
        return AddrEntry(addr, history.messages, history.total, bool(found), signedby)

    def add_score(self, entry: AddrEntry, score: float) -> AddrEntry:
        if not math.isfinite(score):
            raise ValueError(f"a score must be a finite number, not {score}")
        for slot in self._slots(entry.addr, entry.signedby):
            self._store.correct(slot, score)
        entry.count += 1
        entry.totscore += score
        entry.exists_p = True
        return entry

    def remove_entry(self, entry: AddrEntry) -> None:
        for slot in self._slots(entry.addr, entry.signedby):
            if slot.base == NO_NETWORK and not slot.signer:
                self._store.replace(slot.user, slot.address, [])
                continue
            for found in self._store.find(slot):
                if slot.base in (NO_NETWORK, found.slot.base):
                    self._store.discard([found], if_unchanged=False)

    def close(self) -> None:
        """Close the file or the connections. The list cannot be used afterwards."""
        self._store.close()

    def _slots(self, addr: str, signedby: str | None) -> list[EntrySlot]:
        signers = sorted(set((signedby or "").lower().split())) or [""]
        return [EntrySlot(self._username, *split_key(addr), signer) for signer in signers]


class DBBasedAddrList(_BuiltInAddrList):
    """A list in a DBM file. An existing file's format is recognised from its content."""

    def __init__(self, path: str | os.PathLike[str], *, username: str = SITE, **options: Any) -> None:
        """`options` are the `[store]` settings `format`, `file_mode`, `lock_method` and `timeout`."""
        super().__init__(StoreOptions(os.path.abspath(path), **{"timeout": 30.0, **options}), username)


class SQLBasedAddrList(_BuiltInAddrList):
    """A list in an SQLite, PostgreSQL or MySQL table, which is created where there is none."""

    def __init__(self, url: str, *, username: str = SITE, **options: Any) -> None:
        """`options` are the `[store]` settings `table`, `db_user`, `password` and `timeout`."""
        store_options = StoreOptions(url, **{"timeout": 30.0, **options})
        if not locate(store_options).is_sql:
            raise StoreSettingError("the URL must start with sqlite://, postgresql://, mysql:// or DBI:")
        super().__init__(store_options, username)


def store_of(addr_list: PersistentAddrList) -> Store:
    """The store behind a list. A subclass may have overridden methods, so it is called through them."""
    if isinstance(addr_list, _BuiltInAddrList) and type(addr_list) in (DBBasedAddrList, SQLBasedAddrList):
        return addr_list._store
    return CustomStore(addr_list)

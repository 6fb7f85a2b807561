"""Copies between stores. Nothing is added up, so it is safe to run again.

A backup is whole, or it is not there. A file is written under another name, and takes its own only when it is
complete. An older backup is first duplicated, with its writers held off, so a failure leaves it as it was. An
SQLite file that is there gets one transaction. A server, and the file that the milter uses, must be written in
place while mail goes on.

Whatever is being filled or replaced is marked as unfinished until the copy ends. If it is cut short, only the same
copy or a complete restore takes the mark away.
"""

import glob
import os
import shutil
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import chain

from awl.history import Entry
from awl.models.orders import INDEX
from awl.records import BEGUN_HERE, UNFINISHED, Record, record_key
from awl.stores import txrep
from awl.stores.base import Item, Store, chunks
from awl.stores.dbm import verify_lmdb
from awl.stores.dbm.files import COMPANION, explained, file_format, install, make_folder, scratch_beside
from awl.stores.dbm.lmdb_file import install_lmdb
from awl.stores.errors import StoreError
from awl.stores.location import StoreOptions, locate
from awl_milter.admin.lists import open_for_command, sound
from awl_milter.errors import CommandError, ConfigError
from awl_milter.terminal import warn, with_progress

_MARKS = (UNFINISHED, BEGUN_HERE)  # each is about its own store
IS_UNFINISHED = "is unfinished, since a copy into it was cut short; run that copy again, or see --accept-unfinished"


@dataclass
class Tally:
    entries: int = 0
    records: int = 0

    def add(self, items: Sequence[Item]) -> None:
        entries = sum(isinstance(item, Entry) for item in items)
        self.entries += entries
        self.records += len(items) - entries

    def __bool__(self) -> bool:
        return bool(self.entries or self.records)


@contextmanager
def open_target(goal: StoreOptions, is_live: bool) -> Iterator[Store]:
    location = locate(goal)
    path = os.path.realpath(location.database)
    is_there = os.path.exists(path) and os.path.getsize(path) > 0
    with explained(path):
        is_dbm = location.kind == "file" and file_format(path) in (None, "lmdb", "berkeley")
        if (is_dbm or (location.kind == "sqlite" and not is_there)) and not (is_live and is_there):
            with _beside(goal, path, is_there) as scratch, closing(open_for_command(scratch, create=True)) as store:
                yield store
            return
    with closing(open_for_command(goal, create=True)) as store, ExitStack() as stack:
        if location.kind == "sqlite" and not is_live:
            stack.enter_context(store.batch())
        yield store


@contextmanager
def _beside(goal: StoreOptions, path: str, is_there: bool) -> Iterator[StoreOptions]:
    """The options of a scratch store, which takes the place of `path` if all goes well."""
    is_sqlite = locate(goal).kind == "sqlite"
    make_folder(os.path.dirname(path))
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_beside(path, goal.file_mode))
        stack.callback(_remove_side_files, scratch)
        if is_there:
            stack.enter_context(stack.enter_context(closing(open_for_command(goal))).batch())
            shutil.copyfile(path, scratch)
            if os.path.exists(path + COMPANION):
                with scratch_beside(path) as companion:
                    os.rename(shutil.copyfile(path + COMPANION, companion), scratch + COMPANION)
        try:
            yield replace(goal, url=f"sqlite:///{scratch}" if is_sqlite else scratch)
        except StoreError as error:
            raise StoreError(f"{str(error).replace(scratch, path)}. {path} is as it was") from None
        if os.path.exists(scratch + COMPANION):
            install_lmdb(scratch + COMPANION, path + COMPANION)
        (install if is_sqlite or file_format(scratch) == "berkeley" else install_lmdb)(scratch, path)


def _remove_side_files(path: str) -> None:
    for name in glob.glob(glob.escape(path) + "?*"):
        os.unlink(name)


def _unfinished_copy(store: Store) -> float | None:
    """The number of the copy into this store that has not ended."""
    mark = store.find_records([UNFINISHED]).get(UNFINISHED)
    return mark.total if mark else None


def _mark_unfinished(store: Store, number: float) -> None:
    with suppress(StoreError):  # SpamAssassin's login can take entries, but no record
        store.merge([Record(UNFINISHED, 1.0, number, time.time())], overwrite=True)


def _mark_finished(store: Store) -> None:
    store.discard(list(store.find_records([UNFINISHED]).values()), if_unchanged=False)


def accept_unfinished(options: StoreOptions) -> None:
    with closing(open_for_command(options, or_txrep=True)) as store:
        _mark_finished(store)


@dataclass
class Copied:
    target: str
    dated: bool
    from_txrep: bool
    from_unfinished: bool
    is_unfinished: bool = False
    """The target is still marked, by this copy or by an earlier one."""
    stored: Tally = field(default_factory=Tally)
    passed: Tally = field(default_factory=Tally)
    """Not stored, since the target's has more messages or is newer."""
    removed: Tally = field(default_factory=Tally)
    skipped: int = 0
    lists: set[str] = field(default_factory=set)
    """Those in which an entry was stored."""
    source_lists: set[str] = field(default_factory=set)
    other_lists: set[str] = field(default_factory=set)
    """The target's lists that were not replaced, since the source lacks them."""


def copy_store(
    origin: StoreOptions,
    goal: StoreOptions,
    user: str | None,
    to_user: str | None,
    skip_signed: bool,
    signers: bool,
    replace: bool,
    skip_records: bool,
    live: StoreOptions,
) -> Copied:
    """`signers` says whether the site keeps signed mail apart. With `replace`, the lists become the source's.

    `live` is the milter's own store.
    """
    if _place(origin) == _place(goal) and (to_user or user) == user:
        raise ConfigError("FROM and TO are the same store")
    verify_lmdb(origin)
    verify_lmdb(goal)
    is_live = bool(live.url) and _place(goal) == _place(live)
    with closing(open_for_command(origin, or_txrep=True)) as source, open_target(goal, is_live) as target:
        if source.blind_spot and not skip_records:
            raise CommandError(f"{source.blind_spot}. Nothing was copied; to copy entries alone, add --skip-records")
        if (from_unfinished := _unfinished_copy(source) is not None) and replace:
            raise CommandError(f"{source.name} {IS_UNFINISHED}. Nothing was replaced")
        done = Copied(
            os.path.abspath(goal.url) if locate(goal).kind == "file" else str(locate(goal)),
            target.holds_dates,
            txrep.holds_txrep(source),
            from_unfinished,
        )
        if not (done.from_txrep or target.holds_signers or skip_signed) and any(
            entry.slot.signer and user in (None, entry.slot.user) for entry in source.entries(dated=False)
        ):
            raise CommandError(
                f"{done.target} has no signedby column for the signed entries, so nothing was copied. "
                "Copy to a new table, or leave them out with --skip-signed"
            )

        def read(with_damaged: bool = False) -> Iterator[Item]:
            if done.from_txrep:
                found = txrep.senders_history(source.entries, signers and target.holds_signers)
            else:
                found = source.entries() if with_damaged else sound(source.entries())
            return _items(found, () if skip_records else source.records(), user, to_user)

        def is_left_out(item: Item) -> bool:
            return skip_signed and isinstance(item, Entry) and bool(item.slot.signer)

        if replace and all(map(_is_index, read(with_damaged=True))):
            raise CommandError(
                f"{source.name} has no list {user}" if user else f"{source.name} holds nothing to restore"
            )
        number = zlib.crc32(ascii((_place(origin), user, to_user, skip_records, replace)).encode())
        restores_all = replace and not (user or skip_records)
        if restores_all or (_unfinished_copy(target) is None and (replace or _is_empty(target))):
            _mark_unfinished(target, number)
        if replace:
            _remove_others(target, read(with_damaged=True), is_left_out, skip_records, done)
        for chunk in chunks(with_progress(read(), "entries"), 1000):
            offered = [item for item in chunk if not is_left_out(item)]
            passed = target.merge(offered, overwrite=replace)
            not_stored = set(passed)
            stored = [item for item in offered if item not in not_stored] if passed else offered
            done.stored.add(stored)
            done.passed.add(passed)
            done.skipped += len(chunk) - len(offered)
            done.lists.update(item.slot.user for item in stored if isinstance(item, Entry))
            done.source_lists.update(item.slot.user for item in offered if isinstance(item, Entry))
        if done.lists:  # they may be SpamAssassin's
            with suppress(StoreError):
                target.discard(list(target.find_records([BEGUN_HERE]).values()), if_unchanged=False)
        if not from_unfinished and _unfinished_copy(target) == number:
            _mark_finished(target)
        done.is_unfinished = _unfinished_copy(target) is not None
        if user and not (done.stored or done.passed or done.skipped or done.removed):
            raise CommandError(f"{source.name} has no list {user}")
    if done.removed and not (is_live or locate(goal).is_server):
        _compact(goal)
    return done


def _compact(backup: StoreOptions) -> None:
    """A forgotten sender must not linger in the file's free pages."""
    try:
        with closing(open_for_command(backup)) as store:
            store.compact()
    except StoreError as error:
        warn(f"the copy is whole, but its free pages still hold what was removed: {error}")


def _is_index(item: Item) -> bool:
    """The index of orders stays when the last of them has gone, and is no history."""
    return isinstance(item, Record) and item.key.owner == INDEX


def _is_empty(store: Store) -> bool:
    return not store.blind_spot and next(chain(store.entries(dated=False), store.records()), None) is None


def _remove_others(
    target: Store, wanted: Iterator[Item], is_left_out: Callable[[Item], bool], skip_records: bool, done: Copied
) -> None:
    """From the lists that `wanted` has, remove all that it has not.

    The source is read to its end first, so one that is unreadable removes nothing. This comes before the
    writing, since a store may give a key back in another form than it was given.
    """
    known, lists = set(), set()
    for item in wanted:
        known.add(hash(item[0]))  # a fraction of the keys' size
        lists.add(_list_of(item))
    there: Iterator[Item] = chain(target.entries(dated=False), () if skip_records else target.records())
    for chunk in chunks(there, 1000):
        ours = [item for item in chunk if _list_of(item) in lists]
        done.other_lists.update({_list_of(item) for item in chunk if item[0] not in _MARKS} - lists)
        if others := [item for item in ours if hash(item[0]) not in known and not is_left_out(item)]:
            done.removed.add(target.discard(others, if_unchanged=False))


def _list_of(item: Item) -> str:
    return record_key(item.slot.user, "", "").user if isinstance(item, Entry) else item.key.user


def _place(options: StoreOptions) -> tuple[object, ...]:
    location = locate(options)
    database = location.database if location.is_server else os.path.realpath(location.database)
    in_query = [value for name, value in location.query if name in ("db", "dbname", "host", "port", "unix_socket")]
    return location.kind, location.hosts, database, location.kind != "file" and options.table, *in_query


def _items(
    entries: Iterator[Entry], records: Iterable[Record], user: str | None, to_user: str | None
) -> Iterator[Item]:
    for entry in entries:
        if user in (None, entry.slot.user):
            yield entry._replace(slot=entry.slot._replace(user=to_user)) if to_user else entry
    for record in records:
        if record.key in _MARKS:
            continue
        if user is None or record.key == record_key(user, *record.key[1:]):
            yield record._replace(key=record_key(to_user, *record.key[1:])) if to_user else record

"""Copies between stores. Nothing is added up, so it is safe to run again."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain

from awl.history import Entry
from awl.records import Record, record_key
from awl.stores import txrep
from awl.stores.base import Item, Store, chunks
from awl.stores.location import StoreOptions, locate
from awl_milter.admin import backups
from awl_milter.admin.lists import open_for_command, sound
from awl_milter.errors import CommandError, ConfigError
from awl_milter.text.terminal import with_progress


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


@dataclass
class Copied:
    target: str
    dated: bool
    from_txrep: bool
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
    with (
        closing(open_for_command(origin, or_txrep=True)) as source,
        backups.open_target(goal, is_live=bool(live.url) and _place(goal) == _place(live)) as target,
    ):
        if source.blind_spot and not skip_records:
            raise CommandError(f"{source.blind_spot}. Nothing was copied; to copy entries alone, add --skip-records")
        if (from_unfinished := backups.is_unfinished(source)) and replace:
            raise CommandError(f"{source.name} is unfinished: a copy into it was cut short. Nothing was replaced")
        done = Copied(
            os.path.abspath(goal.url) if locate(goal).kind == "file" else str(locate(goal)),
            target.holds_dates,
            txrep.holds_txrep(source),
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

        if replace and next(read(with_damaged=True), None) is None:
            raise CommandError(
                f"{source.name} has no list {user}" if user else f"{source.name} holds nothing to restore"
            )
        if replace or _is_empty(target):
            backups.mark_unfinished(target)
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
        if not from_unfinished:
            backups.mark_finished(target)
        if user and not (done.stored or done.passed or done.skipped or done.removed):
            raise CommandError(f"{source.name} has no list {user}")
    return done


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
        done.other_lists.update(
            item.slot.user for item in chunk if isinstance(item, Entry) and _list_of(item) not in lists
        )
        if others := [item for item in ours if hash(item[0]) not in known and not is_left_out(item)]:
            done.removed.add(target.discard(others, if_unchanged=False))


def _list_of(item: Item) -> str:
    return record_key(item.slot.user, "", "").user if isinstance(item, Entry) else item.key.user


def _place(options: StoreOptions) -> tuple[object, ...]:
    location = locate(options)
    database = location.database if location.is_server else os.path.realpath(location.database)
    return location.kind, location.hosts, database, location.kind != "file" and options.table


def _items(
    entries: Iterator[Entry], records: Iterable[Record], user: str | None, to_user: str | None
) -> Iterator[Item]:
    for entry in entries:
        if user in (None, entry.slot.user):
            yield entry._replace(slot=entry.slot._replace(user=to_user)) if to_user else entry
    for record in records:
        if record.key == backups.UNFINISHED:
            continue
        if user is None or record.key == record_key(user, *record.key[1:]):
            yield record._replace(key=record_key(to_user, *record.key[1:])) if to_user else record

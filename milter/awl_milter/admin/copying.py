"""Copies between stores. Nothing is added up, so it is safe to run again."""

import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field

from awl.history import Entry, Item, record_key
from awl.stores import txrep
from awl.stores.base import Store, chunks
from awl.stores.location import StoreOptions, locate
from awl_milter.admin.lists import open_for_command, sound
from awl_milter.errors import CommandError, ConfigError
from awl_milter.text.terminal import with_progress


@dataclass
class Copied:
    target: str
    dated: bool
    from_txrep: bool
    entries: int = 0
    records: int = 0
    skipped: int = 0
    lists: set[str] = field(default_factory=set)


def copy_store(
    origin: StoreOptions, goal: StoreOptions, user: str | None, to_user: str | None, skip_signed: bool, signers: bool
) -> Copied:
    """`signers` says whether the site keeps signed mail apart."""
    if _place(origin) == _place(goal) and (to_user or user) == user:
        raise ConfigError("FROM and TO are the same store")
    with (
        closing(open_for_command(origin, or_txrep=True)) as source,
        closing(open_for_command(goal, create=True)) as target,
    ):
        done = Copied(target.name, target.holds_dates, txrep.holds_txrep(source))
        found = sound(source.entries())
        if done.from_txrep:
            found = txrep.senders_history(source.entries, signers and target.holds_signers)
        elif not (target.holds_signers or skip_signed) and any(
            entry.slot.signer and user in (None, entry.slot.user) for entry in source.entries(dated=False)
        ):
            raise CommandError(
                f"{target.name} has no signedby column for the signed entries, so nothing was copied. "
                "Copy to a new table, or leave them out with --skip-signed"
            )
        for chunk in chunks(with_progress(_items(found, source, user, to_user), "entries"), 1000):
            kept = [item for item in chunk if not (skip_signed and isinstance(item, Entry) and item.slot.signer)]
            target.merge(kept)
            names = [item.slot.user for item in kept if isinstance(item, Entry)]
            done.lists.update(names)
            done.entries += len(names)
            done.records += len(kept) - len(names)
            done.skipped += len(chunk) - len(kept)
    if user and not done.entries + done.records + done.skipped:
        raise CommandError(f"{source.name} has no list {user}")
    return done


def _place(options: StoreOptions) -> tuple[object, ...]:
    location = locate(options)
    database = location.database if location.is_server else os.path.realpath(location.database)
    return location.kind, location.hosts, database, location.kind != "file" and options.table


def _items(entries: Iterator[Entry], store: Store, user: str | None, to_user: str | None) -> Iterator[Item]:
    for entry in entries:
        if user in (None, entry.slot.user):
            yield entry._replace(slot=entry.slot._replace(user=to_user)) if to_user else entry
    for record in store.records():
        if user is None or record.key == record_key(user, *record.key[1:]):
            yield record._replace(key=record_key(to_user, *record.key[1:])) if to_user else record

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import click

from awl.history import Entry, Item, record_key
from awl.stores import txrep
from awl.stores.base import Store, chunks
from awl.stores.location import StoreOptions, locate
from awl_milter.commands.common import PATH, config_option, list_name, open_for_command, options_for, sound
from awl_milter.errors import CommandError, ConfigError
from awl_milter.settings.declared import Config
from awl_milter.text.strings import plural
from awl_milter.text.terminal import say, with_progress

_BATCH = 1000


@click.command()
@config_option
@click.option("--user", metavar="NAME", help="Copy only this list.")
@click.option("--to-user", metavar="NAME", help="With --user, the list's name in TO.")
@click.option("--from-table", metavar="NAME", help="The table in FROM (default: the setting).")
@click.option("--to-table", metavar="NAME", help="The table in TO (default: the setting).")
@click.option(
    "--format",
    "file_format",
    type=click.Choice(["lmdb", "berkeley"]),
    help="If TO is a new file (default: the setting).",
)
@click.option("--skip-signed", is_flag=True, help="Leave out signed entries, for a table that cannot hold them.")
@click.argument("source_url", metavar="FROM", type=PATH)
@click.argument("target_url", metavar="TO", type=PATH)
def copy(
    config: Config,
    user: str | None,
    to_user: str | None,
    from_table: str | None,
    to_table: str | None,
    file_format: str | None,
    skip_signed: bool,
    source_url: str,
    target_url: str,
) -> None:
    """Copy all entries between any two stores.

    FROM and TO are paths or store URLs. Nothing is added up: where TO has the same entry, the one
    with more messages stays. So it is safe to run again. From TxRep's file or table, it takes the
    senders' history.
    """
    if to_user and not user:
        raise click.UsageError("--to-user needs --user.")
    user, to_user = (name and list_name(config, name) for name in (user, to_user))
    settings = config.store
    origin = replace(options_for(config, source_url), table=from_table or settings.table)
    goal = replace(
        options_for(config, target_url), table=to_table or settings.table, format=file_format or settings.format
    )
    if _place(origin) == _place(goal) and (to_user or user) == user:
        raise ConfigError("FROM and TO are the same store")

    with (
        closing(open_for_command(origin, or_txrep=True)) as source,
        closing(open_for_command(goal, create=True)) as target,
    ):
        from_txrep = txrep.holds_txrep(source)
        keep_signers = config.policy.distinguish_signed and target.holds_signers
        found = txrep.senders_history(source.entries, keep_signers) if from_txrep else sound(source.entries())
        if not (target.holds_signers or skip_signed or from_txrep) and any(
            entry.slot.signer and user in (None, entry.slot.user) for entry in source.entries(dated=False)
        ):
            raise CommandError(
                f"{target.name} has no signedby column for the signed entries, so nothing was copied. "
                "Copy to a new table, or leave them out with --skip-signed"
            )
        entries = records = skipped = 0
        lists: set[str] = set()
        for chunk in chunks(with_progress(_items(found, source, user, to_user), "entries"), _BATCH):
            kept = [item for item in chunk if not (skip_signed and isinstance(item, Entry) and item.slot.signer)]
            target.merge(kept)
            names = [item.slot.user for item in kept if isinstance(item, Entry)]
            lists.update(names)
            entries, records = entries + len(names), records + len(kept) - len(names)
            skipped += len(chunk) - len(kept)

    if user and not entries + records + skipped:
        raise CommandError(f"{source.name} has no list {user}")
    also = f" and {plural(records, 'record')}" if records else ""
    say(f"Copied {plural(entries, 'entry', 'entries')} in {plural(len(lists), 'list')}{also} to {target.name}.")
    if from_txrep:
        say("That is the senders' history in TxRep's data. Its domains, IPs, HELO names and messages are left out.")
    if skipped:
        say(f"Left out {plural(skipped, 'signed entry', 'signed entries')}.")
    if not target.holds_dates:
        say("It cannot hold dates, so expire will not know how old they are.")
    if lists and config.policy.username not in lists and not config.policy.per_recipient and not to_user:
        say(f"The milter uses the list {config.policy.username}, which is not among them; see --to-user.")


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

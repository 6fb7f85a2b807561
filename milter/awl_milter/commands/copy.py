import signal
from dataclasses import replace

import click

from awl_milter.admin.copying import IS_UNFINISHED, Tally, accept_unfinished, copy_store
from awl_milter.admin.lists import list_name, options_for
from awl_milter.commands.common import PATH, config_option
from awl_milter.errors import CommandError
from awl_milter.settings.declared import Config
from awl_milter.terminal import say, warn
from awl_milter.text import plural


@click.command()
@config_option
@click.option("--replace", "replacing", is_flag=True, help="Restore: make each list in TO just what it is in FROM.")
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
@click.option("--skip-records", is_flag=True, help="Copy entries alone, for a login that may not read the records.")
@click.option(
    "--accept-unfinished",
    "accepting",
    is_flag=True,
    help="Take FROM as whole from now on, though a copy into it was cut short.",
)
@click.argument("source_url", metavar="FROM", type=PATH)
@click.argument("target_url", metavar="TO", type=PATH)
def copy(
    config: Config,
    replacing: bool,
    user: str | None,
    to_user: str | None,
    from_table: str | None,
    to_table: str | None,
    file_format: str | None,
    skip_signed: bool,
    skip_records: bool,
    accepting: bool,
    source_url: str,
    target_url: str,
) -> None:
    """Copy all entries between any two stores.

    FROM and TO are paths or store URLs. Nothing is added up: where TO has the same entry, the one
    with more messages stays. So it is safe to run again. From TxRep's file or table, it takes the
    senders' history. A file appears or changes only when the copy is complete, unless it is the
    milter's own.

    To restore a backup, add --replace. It overwrites TO's entries and records, and removes those that
    FROM lacks. A list that FROM does not have at all is left alone.
    """
    if to_user and not user:
        raise click.UsageError("--to-user needs --user.")
    user, to_user = (name and list_name(config, name) for name in (user, to_user))
    settings = config.store
    origin = replace(options_for(config, source_url), table=from_table or settings.table)
    goal = replace(
        options_for(config, target_url), table=to_table or settings.table, format=file_format or settings.format
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the scratch file is removed
    if accepting:
        accept_unfinished(origin)
    done = copy_store(
        origin, goal, user, to_user, skip_signed, config.policy.distinguish_signed, replacing, skip_records, settings
    )
    stored, lists = done.stored, done.source_lists
    where = f" in {plural(len(done.lists), 'list')}"
    also = f" and {plural(stored.records, 'record')}" if stored.records else ""
    if stored.records and not stored.entries:  # the reputation model keeps only records
        say(f"Copied {_counted(stored)} to {done.target}.")
    else:
        say(f"Copied {plural(stored.entries, 'entry', 'entries')}{where}{also} to {done.target}.")
    if done.passed:
        say(f"Did not copy {_counted(done.passed)}: what is there has more messages, or is newer.")
        say("To restore a backup over it, add --replace.")
    if replacing:
        say(f"Removed {_counted(done.removed) or 'nothing'} that the source does not have.")
    if done.other_lists and not user:
        say(f"Left {plural(len(done.other_lists), 'other list')} alone, which the source does not have.")
    if done.from_txrep:
        say("That is the senders' history in TxRep's data. Its domains, IPs, HELO names and messages are left out.")
    if done.skipped:
        say(f"Left out {plural(done.skipped, 'signed entry', 'signed entries')}.")
    if not done.dated:
        say("It cannot hold dates, so expire will not know how old they are.")
    if lists and config.policy.username not in lists and not config.policy.per_recipient and not to_user:
        say(f"The milter uses the list {config.policy.username}, which is not among them; see --to-user.")
    if done.from_unfinished:
        raise CommandError(f"this is no whole backup: FROM {IS_UNFINISHED}")
    if done.is_unfinished:
        warn(f"{done.target} {IS_UNFINISHED}")


def _counted(tally: Tally) -> str:
    parts = [plural(tally.entries, "entry", "entries")] if tally.entries else []
    return " and ".join([*parts, plural(tally.records, "record")] if tally.records else parts)

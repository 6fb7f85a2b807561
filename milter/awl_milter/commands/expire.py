from contextlib import closing

import click

from awl.stores.errors import StoreError
from awl_milter.admin.expiry import Expired, jump_in_time, remove_unused
from awl_milter.admin.lists import open_for_command
from awl_milter.commands.common import WholeNumber, config_option
from awl_milter.settings.declared import Config
from awl_milter.terminal import say, warn
from awl_milter.text import plural

_UNDATED = {
    "date": "they are dated today, and expire in their turn",
    "keep": "they are kept (--undated remove would remove them)",
    "remove": "they are among those removed",
}


@click.command()
@config_option
@click.option(
    "--days", type=WholeNumber(0, 100_000), required=True, metavar="N", help="How long an unused entry is kept."
)
@click.option(
    "--undated",
    type=click.Choice(list(_UNDATED)),
    default="date",
    help="For entries with no date, such as SpamAssassin's: date them today (the default), keep or remove them.",
)
@click.option("--compact", is_flag=True, help="Then give the space back. Meanwhile mail may pass unadjusted.")
@click.option("--force", is_flag=True, help="Go on even if the clock seems to have jumped.")
@click.option("--dry-run", is_flag=True, help="Only count.")
def expire(config: Config, days: int, undated: str, compact: bool, force: bool, dry_run: bool) -> None:
    """Remove entries not used for some days.

    It covers every list in the store, and the records of the reputation model and of reports.
    """
    with closing(open_for_command(config.store)) as store:
        if undated == "date" and not store.holds_dates:
            undated = "keep"
        if not force and (doubt := jump_in_time(store, days)):
            if not dry_run:
                raise StoreError(f"nothing was removed: {doubt}")
            warn(doubt)
        expired = remove_unused(store, config.policy, days, undated, dry_run)
        say(f"{'Would remove' if dry_run else 'Removed'} {_amounts(expired)}.")
        if without_date := expired.undated_entries:
            fate = f"without --dry-run {_UNDATED[undated]}" if dry_run else _UNDATED[undated]
            say(f"{plural(without_date, 'entry', 'entries')} had no date: {fate}.")
        if compact and not dry_run:
            store.compact()
            say("Compacted the store.")


def _amounts(expired: Expired) -> str:
    """The reputation model keeps only records."""
    if expired.entries:
        also = f", and {plural(expired.removed_records, 'record')}" if expired.removed_records else ""
        return f"{expired.removed_entries:,} of {plural(expired.entries, 'entry', 'entries')}{also}"
    if expired.records:
        return f"{expired.removed_records:,} of {plural(expired.records, 'record')}"
    return "nothing, since the store is empty"

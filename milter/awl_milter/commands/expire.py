from __future__ import annotations

import time
from collections.abc import Iterable
from contextlib import closing

import click

from awl.history import DAY, SEEN, SEEN_DAYS, Entry, Item
from awl.stores.base import Store, chunks
from awl_milter.commands.common import WholeNumber, config_option, open_for_command, sound
from awl_milter.settings.declared import Config
from awl_milter.text.strings import plural
from awl_milter.text.terminal import say, with_progress

_BATCH = 500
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
@click.option("--dry-run", is_flag=True, help="Only count.")
def expire(config: Config, days: int, undated: str, compact: bool, dry_run: bool) -> None:
    """Remove entries not used for some days.

    It covers every list in the store, and the records of the reputation model and of reports.
    """
    now = time.time()
    with closing(open_for_command(config.store)) as store:
        if undated == "date" and not store.holds_dates:
            undated = "keep"

        def remove(items: Iterable[Item]) -> int:
            return sum(len(chunk if dry_run else store.discard(chunk)) for chunk in chunks(items, _BATCH))

        seen = removed = without_date = 0
        for chunk in chunks(with_progress(sound(store.entries()), "entries"), _BATCH):
            unknown = [entry for entry in chunk if entry.used is None]
            old = [entry for entry in chunk if entry.used is not None and entry.used < now - days * DAY]
            removed += remove(old + unknown if undated == "remove" else old)
            if unknown and undated == "date" and not dry_run:
                _date(store, unknown, now)
            seen, without_date = seen + len(chunk), without_date + len(unknown)
        records = remove(
            record
            for record in with_progress(store.records(), "records")
            if record.time < now - DAY * (min(days, SEEN_DAYS) if record.key.name.startswith(SEEN) else days)
        )

        also = f", and {plural(records, 'record')}" if records else ""
        say(f"{'Would remove' if dry_run else 'Removed'} {removed:,} of {plural(seen, 'entry', 'entries')}{also}.")
        if without_date:
            fate = f"without --dry-run {_UNDATED[undated]}" if dry_run else _UNDATED[undated]
            say(f"{plural(without_date, 'entry', 'entries')} had no date: {fate}.")
        if compact and not dry_run:
            store.compact()
            say("Compacted the store.")


def _date(store: Store, entries: list[Entry], now: float) -> None:
    with store.batch():  # read again, so that what was forgotten meanwhile does not come back
        still = [entry for entry in entries if entry in store.find(entry.slot)]
        store.merge([entry._replace(used=now) for entry in still])

"""Removes what has not been used for some days."""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

from awl.history import DAY, Entry, History
from awl.models.orders import is_bare_order
from awl.records import SEEN, SEEN_DAYS, Record, RecordKey, never_expires
from awl.stores.base import Item, Store, chunks
from awl.stores.errors import HiddenRecordsError
from awl_milter.admin.lists import sound
from awl_milter.stats import ledger
from awl_milter.terminal import with_progress

_BATCH = 500


class Expired(NamedTuple):
    entries: int
    removed_entries: int
    undated_entries: int
    records: int
    removed_records: int


def remove_unused(store: Store, days: int, undated: str, dry_run: bool, keep_orders: bool) -> Expired:
    """With `keep_orders`, an entry that holds only an order stays, as the reputation model's orders do."""
    now = time.time()

    def remove(items: Iterable[Item]) -> int:
        return sum(len(chunk if dry_run else store.discard(chunk)) for chunk in chunks(items, _BATCH))

    seen = removed = without_date = 0
    for chunk in chunks(with_progress(sound(store.entries()), "entries"), _BATCH):
        mortal = [entry for entry in chunk if not (keep_orders and is_bare_order(History.of([entry])))]
        unknown = [entry for entry in mortal if entry.used is None]
        old = [entry for entry in mortal if entry.used is not None and entry.used < now - days * DAY]
        removed += remove(old + unknown if undated == "remove" else old)
        if unknown and undated == "date" and not dry_run:
            _date(store, unknown, now)
        seen, without_date = seen + len(chunk), without_date + len(unknown)
    records = removed_records = 0
    for batch in chunks(with_progress(_records(store), "records"), _BATCH):
        records += len(batch)
        removed_records += remove(record for record in batch if record.time < now - DAY * _days_for(record.key, days))
    return Expired(seen, removed, without_date, records, removed_records)


def _records(store: Store) -> Iterable[Record]:
    """A site that has only SpamAssassin's login and table must still be able to expire. It has been warned."""
    try:
        return store.records()
    except HiddenRecordsError:
        return ()


def _days_for(key: RecordKey, days: int) -> float:
    if never_expires(key):
        return math.inf
    if key.name.startswith(SEEN):
        return min(days, SEEN_DAYS)
    return ledger.KEPT_DAYS if days and key.owner.startswith(ledger.OWNER) else days


def _date(store: Store, entries: list[Entry], now: float) -> None:
    with store.batch():  # read again, so that what was forgotten meanwhile does not come back
        still = [entry for entry in entries if entry in store.find(entry.slot)]
        store.merge([entry._replace(used=now) for entry in still])

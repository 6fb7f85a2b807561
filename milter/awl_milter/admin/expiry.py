"""Removes what has not been used for some days."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from awl.history import DAY, Entry, History
from awl.models import legacy
from awl.models.order_index import update_index
from awl.models.orders import is_bare_order
from awl.models.reports import recount
from awl.models.reports.log import Log
from awl.models.reports.row import ADMIN
from awl.policy import Policy
from awl.records import (
    HISTORY,
    INHERITED,
    LEARNED,
    LEARNED_DAYS,
    ORDER,
    REPORTS,
    SEEN,
    SEEN_DAYS,
    Record,
    RecordKey,
    never_expires,
)
from awl.stores.base import Item, Store, chunks
from awl.stores.errors import HiddenRecordsError, StoreError
from awl_milter.admin.lists import sound
from awl_milter.stats import ledger
from awl_milter.terminal import warn, with_progress

_BATCH = 500
_WORTH_GUARDING, _LONGEST_SILENCE = 100, 7  # entries and records; days


class Expired(NamedTuple):
    entries: int
    removed_entries: int
    undated_entries: int
    records: int
    removed_records: int


def jump_in_time(store: Store, days: int) -> str:
    """Why the clock is in doubt, if it is: most of the list would go, and it has stood still since that was written.

    An old list that is in daily use has no such silence, however much of it goes.
    """
    if not days:
        return ""
    today = int(time.time() // DAY)
    ages = Counter(today - int(entry.used // DAY) for entry in store.entries() if entry.used is not None)
    ages.update(today - int(one.time // DAY) for one in _records(store) if _days_for(one.key, days) == days)
    doomed = [age for age in ages if age > days]
    lost = sum(ages[age] for age in doomed)
    if lost < _WORTH_GUARDING or lost <= ages.total() / 2:
        return ""
    in_use = sorted({0, min(doomed), *(age for age in ages if 0 < age <= days)})
    silence = max(older - newer for newer, older in pairwise(in_use))
    if silence <= min(days, _LONGEST_SILENCE):
        return ""
    return (
        f"most of the list would go, and nothing was written to it for {silence:,} days, so the clock may have "
        f"jumped. It says {time.strftime('%Y-%m-%d')}. If that is right, run awl-milter expire --days {days} --force"
    )


def remove_unused(store: Store, policy: Policy, days: int, undated: str, dry_run: bool) -> Expired:
    """Under the reputation model, an entry that holds only an order stays, as that model's orders do."""
    now, keep_orders = time.time(), policy.model == "reputation"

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
    sites, inheritances, has_orders = set(), [], False
    for batch in chunks(with_progress(_records(store), "records"), _BATCH):
        records += len(batch)
        sites |= {record.key.user for record in batch if record.key.owner == REPORTS}
        has_orders |= any(record.key.name.startswith(ORDER) for record in batch)
        inheritances += [record for record in batch if record.key.name.startswith(INHERITED)]
        aged = [record for record in batch if record.time < now - DAY * _days_for(record.key, days)]
        for vote in () if dry_run else legacy.votes_in(aged):
            if vote.by != ADMIN:  # with what it has added to others' records
                legacy.take_back(store, replace(policy, username=vote.record.key.user), vote)
                removed_records += 1
        removed_records += remove(aged)
    removed_records += remove(_without_history(store, inheritances, now - DAY * days))
    for site in sites:
        removed_records += _remove_reports(Log(store, replace(policy, username=site)), now - DAY * days, dry_run)
    with suppress(StoreError):  # SpamAssassin's login has no records
        if has_orders and not dry_run:  # an earlier release beside us keeps no index
            update_index(store, policy, walk=True)
    return Expired(seen, removed, without_date, records, removed_records)


def _without_history(store: Store, inheritances: list[Record], oldest: float) -> Iterator[Record]:
    """While the history is there, its `inherited:` keeps the proven sender from taking it over again."""
    for some in chunks(inheritances, _BATCH):
        keys = [one.key._replace(name=HISTORY + one.key.name.removeprefix(INHERITED)) for one in some]
        found = store.find_records(keys)
        yield from (one for one, key in zip(some, keys, strict=True) if key not in found or found[key].time < oldest)


def _remove_reports(log: Log, oldest: float, dry_run: bool) -> int:
    """Each report counts as one record."""
    if dry_run:
        return sum(row.time < oldest for row in log.rows())
    removed = recount.remove(log, lambda row: row.time < oldest)
    if not recount.recount(log):
        warn("reports kept arriving, so their tallies were not checked; the next run will do that")
    return len(removed)


def _records(store: Store) -> Iterable[Record]:
    """A site that has only SpamAssassin's login and table must still be able to expire. It has been warned."""
    try:
        return store.records()
    except HiddenRecordsError:
        return ()


def _days_for(key: RecordKey, days: int) -> float:
    if never_expires(key) or key.owner == REPORTS:
        return math.inf
    if key.name.startswith(SEEN):
        return min(days, SEEN_DAYS)
    if days and key.name.startswith(LEARNED):
        return max(days, LEARNED_DAYS)
    return ledger.KEPT_DAYS if days and key.owner.startswith(ledger.OWNER) else days


def _date(store: Store, entries: list[Entry], now: float) -> None:
    with store.batch():  # read again, so that what was forgotten meanwhile does not come back
        still = [entry for entry in entries if entry in store.find(entry.slot)]
        store.merge([entry._replace(used=now) for entry in still])

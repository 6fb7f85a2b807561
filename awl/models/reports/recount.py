"""Removes many reports, and counts the tallies afresh from the rows that stand."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

from awl.models.reports import tally
from awl.models.reports.log import WRITTEN, Log, is_tally, page_id, pages_in
from awl.models.reports.row import Report
from awl.models.reports.tally import NONE, Share, Tally
from awl.records import Record, RecordKey
from awl.stores.base import chunks

_TRIES, _MENDED_TOGETHER = 3, 500


def remove(log: Log, is_unwanted: Callable[[Report], bool]) -> list[Report]:
    """Each page loses its rows and their tallies in one step, so a kill leaves nothing half done."""
    removed = []
    for page in {page_id(row.by, row.list, row.sender) for row in log.rows() if is_unwanted(row)}:
        while True:
            found = log.read(page)
            unwanted = list(filter(is_unwanted, found.rows.values()))
            if not unwanted or log.write(found, unwanted):
                removed += unwanted
                break
    return removed


def recount(log: Log) -> bool:
    """Mend the tallies. False if reports kept arriving meanwhile.

    They go wrong only if something else removes rows, such as Redis's time to live or an earlier release's `expire`,
    or if the half-life changes.
    """
    written_key = log.key(WRITTEN)
    for _ in range(_TRIES):
        written, is_current = log.store.find_records([written_key]).get(written_key), True

        def mend(
            right: Mapping[str, Tally], written: Record | None, found: Mapping[RecordKey, Record]
        ) -> dict[RecordKey, Record | None]:
            nonlocal is_current
            is_current = is_current and found.get(written_key) == written
            return log.as_records(right) if is_current else {}

        for some in chunks(corrections(log).items(), _MENDED_TOGETHER):
            log.store.change([written_key, *(log.key(name) for name, _ in some)], partial(mend, dict(some), written))
        if is_current:
            return True
    return False


def corrections(log: Log) -> dict[str, Tally]:
    """What each tally should be that is not."""
    records = list(log.records())
    shares: Counter[Share] = Counter()
    for rows in pages_in(records).values():
        shares.update(tally.shares_of(rows, log.half_life))
    right = tally.changed({}, Counter(), shares, log.half_life)
    stored = {record.key.name: Tally.of(record) for record in records if is_tally(record.key)}
    pairs = {name: (right.get(name, NONE), stored.get(name, NONE)) for name in right.keys() | stored.keys()}
    return {name: pair[0] for name, pair in pairs.items() if not _agree(*pair, log.half_life)}


def _agree(one: Tally, other: Tally, half_life: float) -> bool:
    now = max(one.time, other.time)
    return one.number == other.number and math.isclose(one.at(now, half_life), other.at(now, half_life), abs_tol=1e-6)

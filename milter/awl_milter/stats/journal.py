"""The changed verdicts of the last 30 days, for the help desk. No subject is kept.

!stats@changes      `DAY`, for each day that has some.
!stats@changes:DAY  `ID:PART:TEXT`. The TEXTs and notes of one ID's parts make a change: JSON that starts with the
                    version of its format, compressed, in base64.
"""

import json
import zlib
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from awl.history import DAY
from awl.records import Record, RecordKey, digest, record_key
from awl.stores.base import Store, Update

KEPT_DAYS, MOST_A_DAY = 30, 500
_INDEX, _FORMAT = "!stats@changes", 1
_IN_NAME, _IN_NOTE = 96, 44


class Change(NamedTuple):
    time: float
    sender: str
    to: list[str]
    queue_id: str
    message_id: str
    score: float
    adjusted: float
    spam: bool
    """Our verdict."""
    acted: bool
    """If not, the site only watched, and the message kept the scanner's verdict."""
    action: str
    """`reject` or `quarantine`, if it was not delivered."""
    reasons: list[str]
    """The shares that moved the score toward our verdict, the largest first."""
    status: str
    """Its X-AWL-Status."""
    message: str
    """What a report knows it by."""


class Journal:
    def __init__(self, store: Store, user: str) -> None:
        self._store, self._user = store, user

    def add(self, changes: Iterable[Change]) -> None:
        """To add one again changes nothing."""
        records = {record.key: record for change in changes for record in self._as_records(change)}
        if records:
            self._store.update(Update(adds=list(records.values())))

    def trim(self, now: float, changed_days: Iterable[int]) -> None:
        surplus: list[Record] = []
        for day in changed_days:
            surplus += (part for parts in self._entries(day)[:-MOST_A_DAY] for part in parts)
        for index in self._records(_INDEX):
            if (day := int(index.key.name)) < now // DAY - KEPT_DAYS:
                surplus += [*self._records(f"{_INDEX}:{day}"), index]
        if surplus:
            self._store.discard(surplus)

    def days(self, since: float, now: float) -> Iterator[list[Change]]:
        """Whole days, in the order of time."""
        for day in self._days():
            if day >= max(since, now - KEPT_DAYS * DAY) // DAY:
                yield list(filter(None, map(_change, self._entries(day))))

    def forget(self, is_named: Callable[[str], bool]) -> None:
        """The changes of mail from or to such an address."""
        for day in self._days():
            entries = ((parts, _change(parts)) for parts in self._entries(day))
            theirs = [parts for parts, one in entries if one is None or any(map(is_named, (one.sender, *one.to)))]
            if theirs:
                self._store.discard([part for parts in theirs for part in parts], if_unchanged=False)

    def _as_records(self, change: Change) -> Iterator[Record]:
        text = urlsafe_b64encode(zlib.compress(json.dumps([_FORMAT, *change]).encode())).decode()
        day, name = int(change.time // DAY), digest(text)[:12]
        yield Record(self._key(_INDEX, str(day)), 1.0, 0.0, change.time)
        for number, start in enumerate(range(0, len(text), _IN_NAME + _IN_NOTE)):
            middle = start + _IN_NAME
            key = self._key(f"{_INDEX}:{day}", f"{name}:{number:03}:{text[start:middle]}")
            yield Record(key, 1.0, 0.0, change.time, text[middle : middle + _IN_NOTE])

    def _days(self) -> list[int]:
        return sorted(int(record.key.name) for record in self._records(_INDEX))

    def _entries(self, day: int) -> list[list[Record]]:
        """Each change's parts, the oldest change first."""
        parts = defaultdict(list)
        for record in self._records(f"{_INDEX}:{day}"):
            parts[record.key.name.partition(":")[0]].append(record)
        return sorted(parts.values(), key=lambda entry: entry[0].time)

    def _key(self, owner: str, name: str) -> RecordKey:
        return record_key(self._user, owner, name)

    def _records(self, owner: str) -> list[Record]:
        return list(self._store.records(self._key(owner, "")[:2]))


def _change(parts: list[Record]) -> Change | None:
    """None if parts are missing, as while it is being removed. A later format may add fields at the end."""
    text = "".join([part.key.name.rpartition(":")[2] + part.note for part in sorted(parts)])
    try:
        return Change(*json.loads(zlib.decompress(urlsafe_b64decode(text)).decode())[1 : len(Change._fields) + 1])
    except (ValueError, TypeError, zlib.error):
        return None

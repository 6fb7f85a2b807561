"""The counts as records in the site's list, so that every store holds them and a fleet adds to the same.

An owner starts with `!`, which no sender's can. Its `@` has Redis index its records.

!stats@DAY    `count:NAME`; `sender:ADDRESS`, with the verdicts changed, and as its total those changed to
              spam; `changed:TIME:ADDRESS`, with the two scores, and the direction and queue id as its note.
!stats@hours  `HOUR:count:NAME` and `HOUR:origin:BASE`, of the mail that came without a login.
!stats@days   `DAY`, for each day that has records.
!stats        `seen:MESSAGE` with how many reports contradict it, and `seen:MESSAGE:REPORTER` for each.

DAY and HOUR are counted from 1970, in UTC. A count is a record's weight. Each write drops what is too old,
and all but the largest or latest of what senders can multiply.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from awl.history import DAY
from awl.key import fold_address, mailbox
from awl.records import Record, RecordKey, escape, record_key, unescape
from awl.stores.base import Store, Update
from awl_milter.stats.journal import Journal

KEPT_DAYS, KEPT_HOURS = 90, 24
HOUR = 3600.0
MOST_SENDERS, MOST_CHANGES, MOST_ORIGINS = 100, 20, 5  # of a day; and of an hour
MESSAGES, SKIPPED, TO_HAM, TO_SPAM = "messages", "skipped:", "spam_to_ham", "ham_to_spam"
REPORTED, WITHDRAWN, CONTRADICTED, UNCHANGED = "reported:", "withdrawn", "contradicted:", "unchanged"
AUTHENTICATED, UNAUTHENTICATED = "authenticated", "unauthenticated"
"""Of recent mail, that for which DKIM or DMARC passed or failed, and the rest. Release 1.1 counted neither."""
THRESHOLD = "threshold:"
"""Followed by `REQUIRED:USUAL`, the two thresholds of `Facts`."""
_LONGEST_ADDRESS = 90
_SENDER_IN_NAME = re.compile(r"(?:sender|changed:[0-9.]+):(.*)", re.DOTALL)
OWNER = "!stats"
_HOURS, _DAYS = f"{OWNER}@hours", f"{OWNER}@days"
Counts = Iterable[tuple[tuple[int, str], int]]


class ChangedVerdict(NamedTuple):
    """A verdict that the milter changed."""

    time: float
    address: str
    score: float
    adjusted: float
    spam: bool
    queue_id: str


class Day(NamedTuple):
    number: int
    counts: Counter[str]
    changes: list[ChangedVerdict]
    senders: dict[str, tuple[int, int]]
    """Each address's verdicts changed to ham, and to spam."""


class Recent(NamedTuple):
    counts: Counter[str]
    origins: Counter[str]


class Ledger:
    def __init__(self, store: Store, user: str) -> None:
        self._store, self._user = store, user

    def add(self, counts: Counts, recent: Counts, changes: Iterable[ChangedVerdict], now: float) -> None:
        """In one transaction. `counts` are by day and name, `recent` by hour and `count:` or `origin:` name."""
        sums: dict[RecordKey, list[float]] = defaultdict(lambda: [0.0, 0.0])
        adds = []
        for (day, name), count in counts:
            sums[self._key(_owner(day), f"count:{name}")][0] += count
            sums[self._key(_DAYS, str(day))][0] = 1
        for (hour, name), count in recent:
            sums[self._key(_HOURS, f"{hour}:{name}")][0] += count
        for change in changes:
            owner, address = _owner(int(change.time // DAY)), _short(change.address)
            sender = sums[self._key(owner, f"sender:{address}")]
            sender[:] = sender[0] + 1, sender[1] + change.spam
            key = self._key(owner, f"changed:{change.time:.6f}:{address}")
            note = f"{'spam' if change.spam else 'ham'}:{change.queue_id}"
            adds.append(Record(key, change.score, change.adjusted, change.time, note))
        adds = list({add.key: add for add in adds[-MOST_CHANGES:]}.values())
        self._store.update(
            Update(adds=adds + [Record(key, weight, total, now) for key, (weight, total) in sums.items()])
        )

    def trim(self, now: float, changed_days: Iterable[int] = ()) -> None:
        surplus: list[Record] = []
        for day in changed_days:
            records = self._records(_owner(day))
            surplus += _all_but(records, "sender:", MOST_SENDERS)
            latest = sorted((one for one in records if one.key.name.startswith("changed:")), key=lambda one: -one.time)
            surplus += latest[MOST_CHANGES:]
        for hour, records in self._by_hour().items():
            surplus += (
                records if hour <= now // HOUR - KEPT_HOURS else _all_but(records, f"{hour}:origin:", MOST_ORIGINS)
            )
        for index in self._records(_DAYS):
            if int(index.key.name) <= now // DAY - KEPT_DAYS:
                surplus += [*self._records(_owner(int(index.key.name))), index]
        if surplus:
            self._store.discard(surplus)

    def forget(self, addresses: Collection[str]) -> None:
        """Take these addresses, with any tag, out of the lists of changed verdicts. The counts stay."""
        whole = {mailbox(address, "+") for address in addresses}
        Journal(self._store, self._user).forget(lambda address: mailbox(fold_address(address), "+") in whole)
        names = {mailbox(_short(address), "+") for address in addresses}
        for index in self._records(_DAYS):
            records = self._records(_owner(int(index.key.name)))
            named = ((record, _SENDER_IN_NAME.match(record.key.name)) for record in records)
            theirs = [record for record, match in named if match and mailbox(unescape(match[1]), "+") in names]
            if theirs:
                self._store.discard(theirs, if_unchanged=False)

    def days(self, first: int, last: int) -> Iterator[Day]:
        known = {int(record.key.name) for record in self._records(_DAYS)}
        for number in range(first, last + 1):
            day = Day(number, Counter(), [], {})
            for key, weight, total, when, note in self._records(_owner(number)) if number in known else ():
                kind, _, name = key.name.partition(":")
                if kind == "count":
                    day.counts[name] = max(round(weight), 0)
                elif kind == "sender":
                    day.senders[unescape(name)] = round(weight - total), round(total)
                elif kind == "changed":
                    address, (verdict, _, queue_id) = unescape(name.partition(":")[2]), note.partition(":")
                    day.changes.append(ChangedVerdict(when, address, weight, total, verdict == "spam", queue_id))
            yield day

    def thresholds(self) -> tuple[float, float] | None:
        """Those that most mail had on the latest day with any."""
        for number in sorted((int(record.key.name) for record in self._records(_DAYS)), reverse=True):
            counts = next(self.days(number, number)).counts
            if names := [name for name, _ in counts.most_common() if name.startswith(THRESHOLD)]:
                _, required, usual = names[0].split(":")
                return float(required), float(usual)
        return None

    def recent(self, now: float, enough: int) -> Recent:
        """The latest hours that together have so many messages, or all that are kept."""
        found = Recent(Counter(), Counter())
        for hour, records in sorted(self._by_hour().items(), reverse=True):
            if hour <= now // HOUR - KEPT_HOURS or found.counts[MESSAGES] >= enough:
                break
            for record in records:
                _, kind, name = record.key.name.split(":", 2)
                (found.counts if kind == "count" else found.origins)[name] += round(record.weight)
        return found

    def _by_hour(self) -> dict[int, list[Record]]:
        hours = defaultdict(list)
        for record in self._records(_HOURS):
            hours[int(record.key.name.partition(":")[0])].append(record)
        return hours

    def _key(self, owner: str, name: str) -> RecordKey:
        return record_key(self._user, owner, name)

    def _records(self, owner: str) -> list[Record]:
        return list(self._store.records(self._key(owner, "")[:2]))


def _owner(day: int) -> str:
    return f"{OWNER}@{day}"


def _short(address: str) -> str:
    """What fits a record's name, with the domain kept where it can be."""
    if len(escape(address)) <= _LONGEST_ADDRESS:
        return address
    local, _, domain = address.rpartition("@")
    local, domain = local[:30], domain[-50:]
    while len(escape(text := f"{local}..@{domain}")) > _LONGEST_ADDRESS:
        local, domain = (local[:-1], domain) if local else (local, domain[1:])
    return text


def _all_but(records: list[Record], start: str, largest: int) -> list[Record]:
    named = [record for record in records if record.key.name.startswith(start)]
    return sorted(named, key=lambda record: (-record.weight, -record.time))[largest:]

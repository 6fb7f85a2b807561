"""Counts messages and reports for the ledger. Messages are counted in memory, until they are written together."""

import re
import time
from collections import Counter, deque
from collections.abc import Mapping

from awl.history import DAY
from awl.models.reports.row import reporter
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint
from awl.records import SEEN, Record, RecordKey, digest, record_key
from awl.stores.base import Store
from awl.verdict import Authentication, Verdict
from awl_milter.headers.delivered import read_status
from awl_milter.stats import ledger
from awl_milter.stats.ledger import HOUR, ChangedVerdict, Ledger

_MOST_CHANGES, _MOST_RECENT = 1000, 2000  # these matter only while the store is down
_NO_QUEUE_ID = re.compile(r"[^\w.-]", re.ASCII)


def count_report(store: Store, policy: Policy, facts: Facts, spam: bool | None, by: str | None, outcome: str) -> None:
    """`outcome` is what the scorer said. A message is contradicted once, while any such report stands."""
    if outcome in ("repeated", "absent") or not store.can_walk:
        return
    stands, today = outcome != "withdrawn", int(facts.time // DAY)
    counts = Counter({(today, f"{ledger.REPORTED}{'spam' if spam else 'ham'}" if stands else ledger.WITHDRAWN): 1})
    if (judged := read_status(facts.headers)) and not judged.skipped:
        message = SEEN + digest(fingerprint(facts.headers) or "", *facts.headers.all("received")[-2:])
        names = message, f"{message}:{digest(reporter(by, policy)) if by else ''}"
        of_all, of_one = keys = [record_key(policy.username, ledger.OWNER, name) for name in names]
        contradicts = stands and spam != judged.spam
        moved: list[tuple[tuple[int, str], int]] = []

        def change(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record | None]:
            moved.clear()
            if contradicts == (of_one in found):
                return {}
            old = found.get(of_all, Record(of_all, 0.0, 0.0, facts.time, ledger.CONTRADICTED + _kind(judged)))
            new = old._replace(weight=max(old.weight + (1 if contradicts else -1), 0))
            moved.append(((int(old.time // DAY), old.note), bool(new.weight) - bool(old.weight)))
            return {
                of_all: new if new.weight else None,
                of_one: Record(of_one, 1.0, 0.0, facts.time) if contradicts else None,
            }

        store.change(keys, change)
        counts.update(dict(moved))
    ledger.Ledger(store, policy.username).add(counts.items(), (), (), facts.time)


class Tally:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[int, str]] = Counter()
        self._recent: Counter[tuple[int, str]] = Counter()
        self._origins: Counter[tuple[int, str]] = Counter()
        self._changes: deque[ChangedVerdict] = deque(maxlen=_MOST_CHANGES)

    @property
    def messages(self) -> int:
        return sum(count for (_, name), count in self._counts.items() if name == ledger.MESSAGES)

    def count(self, now: float, verdict: Verdict, queue_id: str, logged_in: bool) -> None:
        sender = verdict.sender
        day, hour = int(now // DAY), int(now // HOUR)
        for name in (
            (ledger.MESSAGES, ledger.SKIPPED + verdict.skipped.value) if verdict.skipped else (ledger.MESSAGES,)
        ):
            self._counts[day, name] += 1
            if not logged_in:  # a scanner may rightly pass over those
                self._recent[hour, f"count:{name}"] += 1
        if sender is None:
            return
        if not logged_in and verdict.authentication is not Authentication.NONE:
            self._recent[hour, f"count:{ledger.AUTHENTICATED}"] += 1
        origin = hour, f"origin:{sender.slot.base}"
        if not logged_in and (origin in self._origins or len(self._origins) < _MOST_RECENT):
            self._origins[origin] += 1
        if verdict.delta and (spam := bool(verdict.spam)) != verdict.was_spam:
            self._counts[day, ledger.TO_SPAM if spam else ledger.TO_HAM] += 1
            scores = verdict.score or 0.0, verdict.adjusted or 0.0
            self._changes.append(
                ChangedVerdict(now, sender.slot.address, *scores, spam, _NO_QUEUE_ID.sub("", queue_id)[:32])
            )

    def absorb(self, later: "Tally") -> None:
        self._counts += later._counts
        self._recent += later._recent
        self._origins = Counter(dict((self._origins + later._origins).most_common(_MOST_RECENT)))
        self._changes += later._changes

    def write(self, to: Ledger) -> set[int]:
        """Returns the days on which it changed verdicts."""
        recent = [*self._recent.items(), *self._origins.most_common(ledger.MOST_ORIGINS)]
        to.add(self._counts.items(), recent, self._changes, time.time())
        return {int(change.time // DAY) for change in self._changes}


def _kind(judged: Verdict) -> str:
    return ledger.UNCHANGED if judged.spam == judged.was_spam else ledger.TO_SPAM if judged.spam else ledger.TO_HAM

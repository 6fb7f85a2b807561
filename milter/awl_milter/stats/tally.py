"""Counts messages in memory, until they are written to the ledger together."""

import re
import time
from collections import Counter, deque

from awl.history import DAY
from awl.verdict import Authentication, Verdict
from awl_milter.stats import ledger
from awl_milter.stats.ledger import HOUR, ChangedVerdict, Ledger

_MOST_CHANGES, _MOST_RECENT = 1000, 2000  # these matter only while the store is down
_NO_QUEUE_ID = re.compile(r"[^\w.-]", re.ASCII)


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

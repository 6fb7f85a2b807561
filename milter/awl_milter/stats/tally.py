"""Counts messages and reports for the ledger. Messages are counted in memory, until they are written together."""

import re
import time
from collections import Counter, deque
from collections.abc import Mapping

from awl.history import DAY
from awl.models.reports.row import reporter
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint, message_id, message_key
from awl.records import SEEN, Record, RecordKey, digest, record_key
from awl.stores.base import Store
from awl.verdict import Authentication, Verdict
from awl_milter.headers.delivered import read_status
from awl_milter.stats import ledger, watch
from awl_milter.stats.glossary import REPORTED, Glossary
from awl_milter.stats.journal import Change
from awl_milter.stats.ledger import HOUR, ChangedVerdict, Ledger

_MOST_CHANGES, _MOST_RECENT = 1000, 2000  # these matter only while the store is down
_LONGEST = 254
_NO_QUEUE_ID = re.compile(r"[^\w.-]", re.ASCII)


def count_report(store: Store, policy: Policy, facts: Facts, spam: bool | None, by: str | None, outcome: str) -> None:
    """`outcome` is what the scorer said. A message is contradicted once, while any such report stands."""
    if outcome in ("repeated", "absent") or not store.can_walk:
        return
    stands, today = outcome != "withdrawn", int(facts.time // DAY)
    counts = Counter({(today, f"{ledger.REPORTED}{'spam' if spam else 'ham'}" if stands else ledger.WITHDRAWN): 1})
    if (judged := read_status(facts.headers)) and not judged.skipped:
        message = SEEN + digest(fingerprint(facts.headers) or "", *facts.headers.all("received")[-2:])
        tallied = {message: ledger.CONTRADICTED + _kind(judged)}
        if by and (case := watch.case_of(judged)):
            tallied[f"{message}-moved"] = watch.MOVED + case
        who, contradicts = digest(reporter(by, policy)) if by else "", stands and spam != judged.lands_in_junk
        for name, count in tallied.items():
            of_all, of_one = (record_key(policy.username, ledger.OWNER, one) for one in (name, f"{name}:{who}"))
            counts.update(_count_once(store, Record(of_all, 0.0, 0.0, facts.time, count), of_one, contradicts))
    ledger.Ledger(store, policy.username).add(counts.items(), (), (), facts.time)
    if spam and stands:
        Glossary(store, policy.username).add(facts.traits, facts.time, REPORTED)


def _count_once(store: Store, first: Record, of_one: RecordKey, contradicts: bool) -> dict[tuple[int, str], int]:
    """`first` is the message's record before any report. Gives what to add to the count that its note names."""
    moved: dict[tuple[int, str], int] = {}

    def change(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record | None]:
        moved.clear()
        if contradicts == (of_one in found):
            return {}
        old = found.get(first.key, first)
        new = old._replace(weight=max(old.weight + (1 if contradicts else -1), 0))
        moved[int(old.time // DAY), old.note] = bool(new.weight) - bool(old.weight)
        return {
            first.key: new if new.weight else None,
            of_one: Record(of_one, 1.0, 0.0, first.time) if contradicts else None,
        }

    store.change([first.key, of_one], change)
    return moved


def change_of(facts: Facts, verdict: Verdict, queue_id: str, status: str, action: str) -> Change:
    """Senders choose most of it, so each field is cut short."""
    shares = {one.identity: one.delta for one in verdict.influences or ()}
    reports = verdict.reports.delta if verdict.reports else 0.0
    shares |= {"reports": reports, "history": (verdict.delta or 0.0) - sum(shares.values()) - reports}
    sign = 1 if verdict.spam else -1
    reasons = sorted((name for name in shares if shares[name] * sign >= 0.001), key=lambda name: -abs(shares[name]))
    return Change(
        time=facts.time,
        sender=verdict.sender.slot.address[-_LONGEST:] if verdict.sender else "",
        to=[recipient[-_LONGEST:] for recipient in sorted(facts.recipients)],
        queue_id=_NO_QUEUE_ID.sub("", queue_id)[:32],
        message_id=message_id(facts.headers)[:_LONGEST],
        score=round(verdict.score or 0.0, 3),
        adjusted=round(verdict.adjusted or 0.0, 3),
        spam=bool(verdict.spam),
        acted=not verdict.withheld,
        action=action,
        reasons=reasons or ["threshold"],
        status=" ".join(status.split())[:2000],
        message=message_key(facts.headers)[:16],
    )


class Tally:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[int, str]] = Counter()
        self._recent: Counter[tuple[int, str]] = Counter()
        self._origins: Counter[tuple[int, str]] = Counter()
        self._thresholds: Counter[tuple[float, float]] = Counter()
        self._changes: deque[ChangedVerdict] = deque(maxlen=_MOST_CHANGES)

    @property
    def messages(self) -> int:
        return sum(count for (_, name), count in self._counts.items() if name == ledger.MESSAGES)

    def count(self, now: float, verdict: Verdict, queue_id: str, logged_in: bool, usual_threshold: float) -> None:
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
        elif not (logged_in or verdict.skipped):
            self._recent[hour, f"count:{ledger.UNAUTHENTICATED}"] += 1
        origin = hour, f"origin:{sender.slot.base}"
        if not logged_in and (origin in self._origins or len(self._origins) < _MOST_RECENT):
            self._origins[origin] += 1
        if not (verdict.skipped or logged_in):
            self._thresholds[verdict.required, usual_threshold] += 1
        if case := watch.case_of(verdict):
            self._counts[day, watch.WATCHED + case] += 1
        elif verdict.is_change:
            spam = bool(verdict.spam)
            self._counts[day, ledger.TO_SPAM if spam else ledger.TO_HAM] += 1
            scores = verdict.score or 0.0, verdict.adjusted or 0.0
            self._changes.append(
                ChangedVerdict(now, sender.slot.address, *scores, spam, _NO_QUEUE_ID.sub("", queue_id)[:32])
            )

    def absorb(self, later: "Tally") -> None:
        self._counts += later._counts
        self._recent += later._recent
        self._origins = Counter(dict((self._origins + later._origins).most_common(_MOST_RECENT)))
        self._thresholds += later._thresholds
        self._changes += later._changes

    def write(self, to: Ledger) -> set[int]:
        """Returns the days on which it changed verdicts."""
        recent = [*self._recent.items(), *self._origins.most_common(ledger.MOST_ORIGINS)]
        now, counts = time.time(), list(self._counts.items())
        for (required, usual), count in self._thresholds.most_common(1):
            counts.append(((int(now // DAY), f"{ledger.THRESHOLD}{required:.4g}:{usual:g}"), count))
        to.add(counts, recent, self._changes, now)
        return {int(change.time // DAY) for change in self._changes}


def _kind(judged: Verdict) -> str:
    if judged.withheld or not judged.is_change:
        return ledger.UNCHANGED
    return ledger.TO_SPAM if judged.spam else ledger.TO_HAM

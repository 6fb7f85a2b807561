"""Counts reports, and the verdicts that they contradict."""

from collections import Counter
from collections.abc import Mapping

from awl.history import DAY
from awl.models.reports import reporter
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint
from awl.records import SEEN, Record, RecordKey, digest, record_key
from awl.stores.base import Store
from awl.verdict import Verdict
from awl_milter.headers.delivered import read_status
from awl_milter.stats import ledger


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


def _kind(judged: Verdict) -> str:
    return ledger.UNCHANGED if judged.spam == judged.was_spam else ledger.TO_SPAM if judged.spam else ledger.TO_HAM

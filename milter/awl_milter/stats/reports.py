"""Counts reports, and the verdicts that they contradict."""

from collections import Counter

from awl.history import DAY, SEEN, Record, record_key
from awl.reading.facts import Facts, digest, fingerprint
from awl.stores.base import Store
from awl_milter.headers.status import read_status
from awl_milter.stats import ledger


def count_report(store: Store, user: str, facts: Facts, spam: bool | None, outcome: str) -> None:
    """`outcome` is what `Scorer.report` said. A message is contradicted once, however many report it."""
    if outcome in ("repeated", "absent") or not store.can_walk:
        return
    stands, today = outcome != "withdrawn", int(facts.time // DAY)
    counts = Counter({(today, f"{ledger.REPORTED}{'spam' if spam else 'ham'}" if stands else ledger.WITHDRAWN): 1})
    receipt = earlier = None
    if (judged := read_status(facts.headers)) and not judged.skipped:
        key = record_key(
            user, "!stats", SEEN + digest(fingerprint(facts.headers) or "", *facts.headers.all("received")[-2:])
        )
        if earlier := store.find_records([key]).get(key):
            counts[int(earlier.time // DAY), earlier.note] -= 1
        if stands and spam != judged.spam:
            kind = (
                ledger.UNCHANGED if judged.spam == judged.was_spam else ledger.TO_SPAM if judged.spam else ledger.TO_HAM
            )
            receipt = Record(key, 1.0, 0.0, facts.time, ledger.CONTRADICTED + kind)
            counts[today, receipt.note] += 1
    ledger.Ledger(store, user).add(counts.items(), (), (), facts.time)
    if receipt:
        store.merge([receipt])
    elif earlier:
        store.discard([earlier])

"""SpamAssassin's rule: move the score part of the way to the sender's mean, then add the
unadjusted score to the sender's entry. A mean of zero is history like any other.
"""

from __future__ import annotations

from awl.facts import Facts
from awl.policy import Policy
from awl.stores.base import Store
from awl.stores.entries import MANUAL_SCORE, Lesson, Record, record_key
from awl.verdict import Sender, Verdict


def adjustment(score: float, mean: float | None, factor: float) -> float:
    return 0.0 if mean is None else (mean - score) * factor


class AwlModel:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def judge(self, facts: Facts, store: Store) -> Verdict:
        if facts.skipped or facts.sender is None or facts.score is None:
            return facts.unchanged()
        history = store.observe(facts.sender.slot, facts.score)
        delta = adjustment(facts.score, history.mean, self._policy.factor)
        return facts.moved(delta, history.messages, history.mean)

    def report(self, sender: Sender, message: str, spam: bool, when: float, store: Store) -> Record | None:
        """Add one score of +100 or -100 to the sender's entry. Returns the earlier report."""
        slot = sender.slot
        key = record_key(slot.user, slot.address, f"report:awl:{message}")
        mark = Record(key, 1.0, MANUAL_SCORE if spam else -MANUAL_SCORE, when)
        return store.teach(Lesson(when, mark=mark, revise=True, slot=slot, to_entry=True)).mark

"""The way of every message: facts, one atomic store call, a verdict."""

from __future__ import annotations

from typing import TYPE_CHECKING

from awl.addrlist import store_of
from awl.message import Message
from awl.models import reports
from awl.models.mean import AwlModel
from awl.policy import Policy
from awl.reading.facts import Facts, digest, fingerprint, read_facts
from awl.stores.base import Store
from awl.stores.checker import PersistentAddrList
from awl.verdict import Verdict

if TYPE_CHECKING:
    from awl.models.reputation import ReputationModel


class Judge:
    """Adjusts scores from the history in an address list. One judge may serve many threads."""

    def __init__(self, addr_list: PersistentAddrList, policy: Policy | None = None) -> None:
        self._store = store_of(addr_list)
        self._scorer = Scorer(policy or Policy())

    def judge(self, message: Message) -> Verdict:
        """Adjust the message's score and learn it. Raises StoreError if the list fails."""
        return self._scorer.decide(read_facts(message, self._scorer.policy), self._store)


class Scorer:
    """A policy with its model, for callers that decide when, and on which store, to apply it."""

    def __init__(self, policy: Policy, model: AwlModel | ReputationModel | None = None) -> None:
        self.policy = policy
        self._model = model or _model_for(policy)

    def decide(self, facts: Facts, store: Store) -> Verdict:
        keys = reports.keys(facts, self.policy)
        verdict, records = self._model.judge(facts, store, keys)
        if records:
            verdict = reports.apply(verdict, [records.get(key) for key in keys], facts.time, self.policy)
        most = self.policy.max_adjustment
        if most is not None and verdict.delta and abs(verdict.delta) > most:
            return _scaled(verdict, verdict.delta, most if verdict.delta > 0 else -most)
        return verdict

    def report(self, facts: Facts, spam: bool | None, store: Store, by: str | None = None) -> str:
        """Take a report on a message with a sender: a user's, or without `by` the admin's. None takes it back.

        Says "new", "repeated", "withdrawn", "absent" if there was none to withdraw, or "reversed". Only an
        admin's can be reversed: a user's opposite report withdraws their first, and adds nothing.
        """
        if facts.sender is None:
            raise ValueError("a message without a sender cannot be reported")
        headers = facts.headers
        message = fingerprint(headers) or digest(headers.first("subject"), *headers.all("received"))
        if by is not None:
            from awl.models import neighbours

            outcome = reports.cast(store, self.policy, facts.sender, message, by, spam, facts.time)
            stands = spam if outcome in ("new", "repeated") else None
            neighbours.tell(store, self.policy, facts.sender, message, by, stands, facts.time)
            return outcome
        was_spam = self._model.report(facts, facts.sender, message, spam, store)
        if spam is None:
            return "absent" if was_spam is None else "withdrawn"
        return "new" if was_spam is None else "repeated" if was_spam == spam else "reversed"


def _model_for(policy: Policy) -> AwlModel | ReputationModel:
    if policy.model == "awl":
        return AwlModel(policy)
    from awl.models.reputation import ReputationModel  # a site that does not use it never loads it

    return ReputationModel(policy)


def _scaled(verdict: Verdict, old: float, new: float) -> Verdict:
    """The verdict with another delta, which its shares still add up to."""
    influences = verdict.influences and tuple(
        influence._replace(delta=influence.delta * new / old) for influence in verdict.influences
    )
    users = verdict.reports and verdict.reports._replace(delta=verdict.reports.delta * new / old)
    return verdict._replace(delta=new, influences=influences, reports=users)

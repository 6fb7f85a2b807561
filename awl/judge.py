"""The way of every message: facts, a model and its store calls, a verdict.

`Judge` is the library's public door. The milter and `replay` call `Scorer`, which it wraps.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from awl.addrlist import store_of
from awl.message import Message
from awl.models.mean import AwlModel
from awl.models.reporting import Reporting
from awl.models.reports.row import Kind
from awl.policy import Policy
from awl.reading.facts import Facts, read_facts
from awl.stores.base import Later, Store
from awl.stores.checker import PersistentAddrList
from awl.verdict import Sender, Verdict

if TYPE_CHECKING:
    from awl.models.reputation import ReputationModel


class Judge:
    """Adjusts scores from the history in an address list. One judge may serve many threads."""

    def __init__(self, addr_list: PersistentAddrList, policy: Policy | None = None) -> None:
        self._store = store_of(addr_list)
        self._scorer = Scorer(policy or Policy())

    def judge(self, message: Message) -> Verdict:
        """Adjust the message's score and learn it. Raises StoreError if the list fails."""
        verdict = self._scorer.decide(read_facts(message, self._scorer.policy), self._store)
        self._scorer.save_counts(self._store)
        return verdict


class Scorer:
    """A policy with its model, for callers that decide when, and on which store, to apply it.

    A report says "new", "repeated", "withdrawn", "absent" if there was none to withdraw, or "reversed".
    """

    def __init__(self, policy: Policy, model: AwlModel | ReputationModel | None = None) -> None:
        self.policy = policy
        self._model = model or _model_for(policy)

    def decide(self, facts: Facts, store: Store, later: Later | None = None) -> Verdict:
        """Some messages lead to further writes. They are made at once, unless `later` takes them."""
        return self._model.judge(facts, store, later or (lambda work: work(store)))

    def save_counts(self, store: Store) -> None:
        """Write the counts that all senders share, which `decide` keeps in memory."""
        self._model.save_counts(store)

    def report_by_admin(self, facts: Facts, spam: bool | None, store: Store) -> str:
        """None takes the report back, and the opposite report replaces it."""
        return self._model.report_by_admin(facts, _sender_of(facts), spam, store)

    def report_by_user(self, facts: Facts, spam: bool | None, store: Store, by: str) -> str:
        """None takes the report back. So does the opposite report, which adds nothing."""
        return Reporting(store, self.policy, facts, _sender_of(facts), by).make(Kind.of(spam))

    def report_filed(self, facts: Facts, store: Store, by: str) -> str:
        """The user has filed the message from Junk into a folder of their own."""
        return Reporting(store, self.policy, facts, _sender_of(facts), by).make(Kind.FILED)

    def withdraw(self, facts: Facts, spam: bool, store: Store, by: str) -> str:
        """Take a user's report back, if it is of this kind."""
        return Reporting(store, self.policy, facts, _sender_of(facts), by).make(Kind.of(not spam), only_withdraws=True)


def _sender_of(facts: Facts) -> Sender:
    if facts.sender is None:
        raise ValueError("a message without a sender cannot be reported")
    return facts.sender


def _model_for(policy: Policy) -> AwlModel | ReputationModel:
    if policy.model == "awl":
        return AwlModel(policy)
    from awl.models.reputation import ReputationModel  # a site that does not use it never loads it

    return ReputationModel(policy)

"""The way of every message: facts, one atomic store call, a verdict."""

from awl.addrlist import store_of
from awl.message import Message
from awl.models.mean import AwlModel
from awl.models.reputation import ReputationModel
from awl.policy import Policy
from awl.reading.facts import Facts, digest, fingerprint, read_facts
from awl.stores.base import Store
from awl.stores.checker import PersistentAddrList
from awl.verdict import Verdict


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
        self._model = model or (ReputationModel if policy.model == "reputation" else AwlModel)(policy)

    def decide(self, facts: Facts, store: Store) -> Verdict:
        verdict = self._model.judge(facts, store)
        if not verdict.delta:
            return verdict
        most = self.policy.max_adjustment
        if most is not None and abs(verdict.delta) > most:
            return _scaled(verdict, verdict.delta, most if verdict.delta > 0 else -most)
        return verdict

    def report(self, facts: Facts, spam: bool, store: Store) -> str:
        """Take a user's report on a message with a sender. Says "new", "repeated" or "reversed"."""
        if facts.sender is None:
            raise ValueError("a message without a sender cannot be reported")
        headers = facts.headers
        message = fingerprint(headers) or digest(headers.first("subject"), *headers.all("received"))
        earlier = self._model.report(facts.sender, message, spam, facts.time, store)
        if earlier is None:
            return "new"
        was_spam = earlier.total / earlier.weight > self.policy.score.required
        return "repeated" if was_spam == spam else "reversed"


def _scaled(verdict: Verdict, old: float, new: float) -> Verdict:
    """The verdict with another delta, which its influences still add up to."""
    influences = verdict.influences and tuple(
        influence._replace(delta=influence.delta * new / old) for influence in verdict.influences
    )
    return verdict._replace(delta=new, influences=influences)

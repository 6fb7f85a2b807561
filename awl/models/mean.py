"""SpamAssassin's rule: move the score part of the way to the sender's mean, then add the
unadjusted score to the sender's entry. A mean of zero is history like any other.
"""

from awl.history import MANUAL_SCORE, History
from awl.models import legacy, orders
from awl.models.hearing import hear
from awl.models.reports.opinions import Question, Recipient, weigh_by_number
from awl.models.reports.row import names_of, person
from awl.models.reports.tally import sender_id
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint, message_key
from awl.records import REPORTS, SEEN, Identity, Record, digest, record_key
from awl.stores.base import Later, Store, Update
from awl.verdict import Sender, Verdict


def adjustment(score: float, mean: float | None, factor: float) -> float:
    return 0.0 if mean is None else (mean - score) * factor


class AwlModel:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def judge(self, facts: Facts, store: Store, later: Later) -> Verdict:
        sender, score, policy = facts.sender, facts.score, self._policy
        if facts.skipped or sender is None or score is None:
            return facts.unchanged()
        slot, receipt, identity = sender.slot, None, Identity(sender.slot.address, sender.place)
        if policy.count_once and (message := fingerprint(facts.headers)):
            key = record_key(slot.user, slot.address, f"{SEEN}awl:{digest(message, slot.place)}")
            receipt = Record(key, 1.0, score, facts.time)
        orders.adopt_early_block(store, slot, policy)
        reported = record_key(policy.username, REPORTS, f"on:{sender_id(identity)}")
        old_reports = legacy.OldOpinions(policy, slot.user, [identity])
        reads = [reported, *old_reports.first_keys, *orders.keys(slot, policy)]
        before = store.update(Update(reads=reads, receipt=receipt, slot=slot, score=score))

        history = History.of(before.entries)
        if before.receipt and history.messages:  # a copy is judged as the first was: without its own score
            history = History(history.messages - 1, history.total - before.receipt.total)
        history = orders.site_block(slot, policy, before.records) or history
        delta = adjustment(score, history.mean, policy.factor)
        if history.messages < policy.min_count and not orders.is_noted(slot, before.records):
            if not orders.is_bare_order(history):
                delta = 0.0
            elif history == History.of(before.entries):
                later(lambda store: store.merge([orders.note(slot, facts.time)]))
        verdict = facts.moved(delta, history.messages, history.mean)
        if reported in before.records or old_reports.reported_in(before.records):
            recipients = [Recipient([person(name) for name in names_of(to, policy)]) for to in facts.recipients]
            question = Question({sender_id(identity): True}, recipients)
            verdict = weigh_by_number(verdict, hear(store, policy, facts, question, old_reports, before.records))
        return verdict.limited_to(policy.max_adjustment)

    def report_by_admin(self, facts: Facts, sender: Sender, spam: bool | None, store: Store) -> str:
        """Add one score of +100 or -100 to the sender's entry, or take it back."""
        slot = sender.slot
        key = record_key(slot.user, slot.address, f"report:awl:{message_key(facts.headers)}")
        score = None if spam is None else MANUAL_SCORE if spam else -MANUAL_SCORE
        earlier = store.correct(slot, score, Record(key, 1.0, score or 0.0, facts.time))
        if spam is None:
            store.discard([orders.note(slot, facts.time)] if earlier else [], if_unchanged=False)
        elif self._policy.min_count:
            store.merge([orders.note(slot, facts.time)])
        if not (earlier and earlier.weight):
            return "absent" if spam is None else "new"
        return "withdrawn" if spam is None else "repeated" if (earlier.total > 0) == spam else "reversed"

    def save_counts(self, store: Store) -> None:
        """This model keeps nothing in memory."""

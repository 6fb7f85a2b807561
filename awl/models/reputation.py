"""The reputation model: the one place where it talks to the store about a message.

A message is one transaction, which adds to the sender's own records and reads what they held before. Further calls
only read: the tallies of reports, for a sender who has any, and the counts of traits, for a stranger. past.py says
what is asked and what it means, and weighing.py has the policy.
"""

from collections.abc import Mapping
from functools import lru_cache, partial

from awl.history import DAY
from awl.models import legacy, orders, seals
from awl.models.evidence import Evidence, Tuning, weigh_traits
from awl.models.hearing import hear
from awl.models.past import Arrival, SenderKeys, Writes, contacts_made, receipt_for
from awl.models.reporting import Reporting
from awl.models.reports.row import ADMIN, Kind, reporter
from awl.models.traits import TraitCounts
from awl.models.weighing import Past, is_known, outcome_of, weigh
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint
from awl.reading.traits import UNRULED, UNSCORED
from awl.records import Record, RecordKey, fade, secret_key
from awl.stores.base import Later, Snapshot, Store, Update
from awl.verdict import Outcome, Sender, Verdict

_LONGEST_REMEMBERED = 254


class ReputationModel:
    def __init__(self, policy: Policy, tuning: Tuning | None = None) -> None:
        self._policy, self._half_life = policy, policy.half_life_days * DAY
        self._tuning = tuning or Tuning()
        self._traits, self._secret_key = TraitCounts(policy), secret_key(policy.username)
        self._remembered_keys = lru_cache(1024)(partial(SenderKeys, policy))

    def judge(self, facts: Facts, store: Store, later: Later) -> Verdict:
        sender, score, policy = facts.sender, facts.score, self._policy
        if sender is None:
            return facts.unchanged()
        keys = self._keys_of(sender)
        if facts.skipped or score is None:
            return self._judge_skipped(facts, sender, keys, store)
        orders.adopt_early_block(store, sender.slot, policy)
        arrival = Arrival(policy, facts, sender, keys, score)
        names = arrival.recipients[0].people if len(arrival.recipients) == 1 else []
        before = store.update(arrival.update([self._secret_key, *self._order_marks(facts)]))

        question = arrival.question(before)
        opinions = hear(store, policy, facts, question, keys.old_reports, before.records)
        past = arrival.past(before, question.recipients, opinions)
        if (order := self._order(facts, keys, before, store)).score:
            past = past._replace(order=order.score, order_left=fade(facts.time - order.time, self._half_life))
        evidence = self.evidence(facts, sender, past, names, store)
        verdict = weigh(facts, score, past, evidence, policy).limited_to(policy.max_adjustment)

        if any(writes := arrival.writes(before, verdict)):
            later(partial(self._write, writes))
        outcome = outcome_of(verdict, facts.usual_threshold, is_stranger=evidence is not None)
        traits = [trait.id for trait in facts.traits]
        if traits and before.receipt is None and outcome is not Outcome.UNSURE:
            if self._traits.is_due(facts.time):
                later(self.save_counts)
            self._traits.count(traits, outcome is not Outcome.FLAGGED, facts.time)
        if not traits:
            return verdict
        delivery = seals.Delivery(
            arrival.message[:16],
            outcome,
            traits,
            arrival.facets,
            names[0] if names else "",  # of several recipients, any could claim another's copy
            facts.time,
            arrival.kept_before(before),
            was_flagged=facts.is_flagged and facts.is_flagged_for_all,
            was_kept=not verdict.lands_in_junk,
            was_stranger=evidence is not None,
            is_bounce=facts.is_bounce,
        )
        recipient = reporter(facts.recipients[0], policy) if names else ""
        secret = before.records.get(self._secret_key) or self._first_secret(store)
        return verdict._replace(seal=seals.sealed(secret, facts, keys.identity, delivery, recipient))

    def report_by_admin(self, facts: Facts, sender: Sender, spam: bool | None, store: Store) -> str:
        return Reporting(store, self._policy, facts, sender, ADMIN).make(Kind.of(spam))

    def save_counts(self, store: Store) -> None:
        self._traits.save(store)

    def _keys_of(self, sender: Sender) -> SenderKeys:
        """They are remembered, which on real mail saves about 40 microseconds a message."""
        if len(sender.slot.address) > _LONGEST_REMEMBERED:
            return SenderKeys(self._policy, sender)
        return self._remembered_keys(sender._replace(origin_ip=None, hop=None))  # no key holds a whole IP address

    def _judge_skipped(self, facts: Facts, sender: Sender, keys: SenderKeys, store: Store) -> Verdict:
        """It still makes correspondents. And an order holds even at a score too extreme to learn."""
        if adds := list(contacts_made(facts, sender, self._policy)):
            store.update(
                Update(
                    self._half_life,
                    adds,
                    receipt=receipt_for(fingerprint(facts.headers), sender, 0.0, facts.time, "skipped"),
                )
            )
        if facts.is_extreme and facts.score is not None:
            before = store.update(Update(reads=[*keys.read, *self._order_marks(facts)], slot=sender.slot))
            if order := self._order(facts, keys, before, store).score:
                verdict = weigh(facts, facts.score, Past(order=order), None, self._policy)
                return verdict.limited_to(self._policy.max_adjustment) if verdict.influences else facts.unchanged()
        return facts.unchanged()

    def _order_marks(self, facts: Facts) -> list[RecordKey]:
        return [key for recipient in facts.recipients for key in orders.marks_of(recipient, self._policy)]

    def _order(self, facts: Facts, keys: SenderKeys, before: Snapshot, store: Store) -> orders.Ruling:
        return keys.orders.ruling(before, facts.recipients, lambda reads: store.update(Update(reads=reads)).records)

    def evidence(self, facts: Facts, sender: Sender, past: Past, names: list[str], store: Store) -> Evidence | None:
        if not facts.traits or is_known(past, facts.usual_threshold):
            return None
        subnet, traits = legacy.subnet_keys(sender), [trait.id for trait in (UNSCORED, UNRULED, *facts.traits)]
        found = self._traits.read(lambda keys: store.update(Update(reads=[*keys, *subnet])).records, traits, names)
        site, unscored, unruled, *counts = self._traits.counts(found, traits, names, facts.time)
        unseen = {UNSCORED: unscored, UNRULED: unruled}
        evidence = weigh_traits(dict(zip(facts.traits, counts, strict=True)), site, self._tuning, unseen)
        earlier = legacy.subnet_points(subnet, found, facts.usual_threshold, facts.time, self._half_life)
        return evidence._replace(points=max(evidence.points, earlier)) if earlier else evidence

    def _write(self, writes: Writes, store: Store) -> None:
        for keys, edit in writes.edits:
            store.change(keys, edit)
        if writes.adds:
            store.update(Update(self._half_life, writes.adds))

    def _first_secret(self, store: Store) -> Record:
        secret = seals.new_secret(self._secret_key)

        def keep_the_first(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record]:
            nonlocal secret
            secret = found.get(self._secret_key, secret)
            return {} if found else {self._secret_key: secret}

        store.change([self._secret_key], keep_the_first)
        return secret

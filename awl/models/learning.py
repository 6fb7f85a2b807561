"""How the reputation model takes a report, the admin's or a user's.

- A spam report on a message that the scanner flagged only ends the sender's rescues. Any other report is about
  the sender: the admin's enters their history, and a user's is a vote.
- Once a domain has vouched for an address, reports on unproven mail in its name are kept apart from it.
- A report also teaches the message's traits. A user's does that only if the milter really delivered the message,
  and it speaks for the address at which it arrived only if the seal proves that address.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from awl.history import DAY
from awl.key import mailbox
from awl.models import legacy, reports
from awl.models.identities import UNPROVEN, identity, receipt_key, reported_as
from awl.models.seals import Sealer
from awl.models.traits import Lesson, TraitCounts, dispute_of
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint, message_id, message_key
from awl.records import NEWSLETTER, Identity, Record, RecordKey, digest, record_key
from awl.stores.base import Store, Update
from awl.verdict import Authentication, Outcome, Sender


class _Delivery(NamedTuple):
    """What is known of a reported message."""

    was_seen: bool
    flagged: bool
    was_good: bool
    traits: Sequence[str]
    recipient: str = ""


def lesson_name(owner: str, message: str) -> str:
    """Another sender can use the same Message-ID."""
    return digest(record_key("", owner, "").owner, message)


def _excuse_run(sender: Sender, who: Identity, now: float, store: Store) -> None:
    run, excused = (who.key(sender.slot.user, kind) for kind in ("run", "excused"))
    store.change([run, excused], lambda found: {excused: Record(excused, 1.0, 0.0, now)} if run in found else {})


class ReportLearning:
    def __init__(self, policy: Policy, traits: TraitCounts, sealer: Sealer) -> None:
        self._policy, self._traits, self._sealer = policy, traits, sealer
        self._half_life = policy.half_life_days * DAY

    def report_by_user(self, facts: Facts, sender: Sender, spam: bool | None, store: Store, by: str) -> str:
        who, message, delivery = identity(sender), message_key(facts.headers), self._delivery(facts, sender, store)
        target = self._target(sender, who, bool(spam) and delivery.flagged, store)
        if not (delivery.was_seen or target.place.startswith(reports.FLAGGED)):
            target = who.marked(reports.UNSEEN)
        earlier = list(store.find_records(self.vote_keys(facts, sender, store, by)).values())
        key = reports.vote_key(target, message, by, self._policy, delivery.recipient)
        vote = reports.as_vote(earlier[0]) if earlier else None
        if vote and (vote.stands or vote.spam == spam or spam is None):
            key = earlier[0].key
        else:  # one that was withdrawn may be of the other kind
            store.discard(earlier)
        outcome = reports.cast(store, self._policy, key, spam, facts.time, target.place)
        if outcome == "new":
            self._link_newsletter(sender, who, facts.time, store)
            if delivery.flagged and not spam:
                _excuse_run(sender, who, facts.time, store)
        stands = spam if outcome in ("new", "repeated") else None
        if stands is None or (delivery.was_seen and key.owner == who.owner):
            self._teach(facts, who, delivery, stands, store, reports.reporter(by, self._policy))
        return outcome

    def vote_keys(self, facts: Facts, sender: Sender, store: Store, by: str) -> list[RecordKey]:
        """Wherever this user's report on the message may be."""
        message, who = message_key(facts.headers), identity(sender)
        places = [*reported_as(sender, who), who.marked(reports.FLAGGED)]
        places += [who.marked(reports.UNSEEN), Identity(sender.slot.address, sender.place)]
        recipients = ("", facts.judged.seal.recipient if facts.judged and facts.judged.seal else "")
        keys = (reports.vote_key(one, message, by, self._policy, to) for one in places for to in recipients)
        return list(dict.fromkeys(keys))

    def report_by_admin(self, facts: Facts, sender: Sender, spam: bool | None, store: Store) -> bool | None:
        """Returns the earlier report."""
        who, message, user = identity(sender), message_key(facts.headers), sender.slot.user
        was_spam = legacy.take_back_admins_report(store, self._policy, sender, message, unless=spam)
        if was_spam is not None and was_spam == spam:
            return was_spam
        delivery = self._delivery(facts, sender, store)
        target = self._target(sender, who, bool(spam) and delivery.flagged, store)
        sum_keys = {one.id: one.key(user, "reported:address") for one in (who, who.marked(UNPROVEN))}
        admin_reports = {
            record_key(user, who.owner, f"report:admin:{one.id}:{message}"): one
            for one in (who, who.marked(UNPROVEN), who.marked(reports.FLAGGED))
        }
        earlier: list[Record] = []

        def change(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record | None]:
            earlier[:] = [found[key] for key in admin_reports if key in found]
            if any((old.total > 0) == spam for old in earlier):
                return {}
            changed: dict[RecordKey, Record | None] = {old.key: None for old in earlier}
            sums = {key: found.get(key, Record(key, 0.0, 0.0, facts.time)) for key in sum_keys.values()}
            for old in earlier:
                if key := sum_keys.get(admin_reports[old.key].id):
                    sums[key] = sums[key].without(old, self._half_life)
            for at in (key for key, one in admin_reports.items() if one == target and spam is not None):
                changed[at] = new = Record(at, 1.0, 1.0 if spam else -1.0, facts.time, f"={sender.hop or ''}")
                if key := sum_keys.get(target.id):
                    sums[key] = sums[key].plus(new, self._half_life)
            return changed | {key: total if total.weight > 1e-6 else None for key, total in sums.items()}

        store.change([*admin_reports, *sum_keys.values()], change)
        was_spam = earlier[0].total > 0 if earlier else was_spam
        if was_spam is not None and was_spam != spam:
            self._teach(facts, who, delivery._replace(flagged=delivery.flagged and was_spam), None, store, None)
        if spam is not None:
            self._link_newsletter(sender, who, facts.time, store)
            self._teach(facts, who, delivery, spam, store, None)
        if delivery.flagged and spam is False:
            _excuse_run(sender, who, facts.time, store)
        return was_spam

    def _link_newsletter(self, sender: Sender, who: Identity, now: float, store: Store) -> None:
        """So that `show` and `forget` find the report by the address, though we never judged the newsletter."""
        if who.owner != (address := mailbox(sender.slot.address, "+")):
            keys = {
                record_key(user, address, NEWSLETTER + who.owner) for user in (sender.slot.user, self._policy.username)
            }
            store.update(Update(self._half_life, [Record(key, 0.0, 0.0, now) for key in sorted(keys)]))

    def _target(self, sender: Sender, who: Identity, is_dispute: bool, store: Store) -> Identity:
        """The identity under which a new report is kept."""
        if is_dispute:
            return who.marked(reports.FLAGGED)
        proven = record_key(sender.slot.user, who.owner, "proven")
        is_doubtful = sender.authentication is Authentication.NONE and store.find_records([proven])
        return who.marked(UNPROVEN) if is_doubtful else who

    def _delivery(self, facts: Facts, sender: Sender, store: Store) -> _Delivery:
        """Without a seal, as from an earlier release, the receipt of a recent message shows that it was seen."""
        judged = facts.judged
        seal = judged and judged.seal
        if seal and self._sealer.is_genuine(store, seal, identity(sender), message_id(facts.headers)):
            flagged = seal.outcome in (Outcome.FLAGGED, Outcome.RESCUED)
            was_good = seal.outcome in (Outcome.GOOD, Outcome.RESCUED)
            return _Delivery(True, flagged, was_good, seal.traits, seal.recipient)
        was_seen = bool(store.find_records([receipt_key(sender, fingerprint(facts.headers) or "")]))
        flagged = bool(judged.was_spam) if judged else facts.is_flagged
        was_good = was_seen and not (judged.spam if judged else flagged)
        return _Delivery(was_seen, flagged, was_good, [trait.id for trait in facts.traits])

    def _teach(
        self, facts: Facts, who: Identity, delivery: _Delivery, spam: bool | None, store: Store, by: str | None
    ) -> None:
        """None takes the lesson back."""
        name = lesson_name(who.owner, message_key(facts.headers))
        traits = [*delivery.traits, *([dispute_of(who)] if delivery.flagged and spam is not False else [])]
        if spam is None:
            self._traits.take_back(store, name, by, traits)
        elif traits:
            self._traits.teach(store, name, by, Lesson(spam, traits, delivery.was_good), facts.time)

"""The reputation model's dealings with the store for one message. weighing.py has the policy.

A message is one transaction, which adds to the sender's own records and reads what they held before. A second
call reads the shared counts for a stranger, or users' reports for a sender who has any. A few rare events, such
as a new reader, are written afterwards. Learned scores are clipped, so that one message cannot swamp a history.
SpamAssassin's entries are read as further history, and never written.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from awl.history import DAY, MANUAL_SCORE, Entry, Record, RecordKey, Snapshot, Sum, Update, fade, faded, record_key
from awl.key import LOCAL, NO_NETWORK, mailbox
from awl.models import legacy, orders, reports
from awl.models.identities import earlier_identities, identity
from awl.models.learning import ReportLearning
from awl.models.seals import Sealer
from awl.models.traits import Evidence, TraitCounts, Tuning
from awl.models.weighing import LONGEST_RUN, REPORT_WEIGHT, Past, is_known, outcome_of, weigh
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint, message_id, references
from awl.records import NEWSLETTER, SEEN, Identity, digest
from awl.stores.base import Store
from awl.verdict import Authentication, Outcome, Seal, Sender, StreamKind, Verdict

_FLOOR, _CEILING = -10.0, 5.0  # of a learned score, from the threshold
_REPORTED_MEAN = MANUAL_SCORE / 2  # an entry beyond this holds the admin's report or order
_READER_RENEWED_AFTER = 30 * DAY


class _Case(NamedTuple):
    """A message that is being judged."""

    facts: Facts
    sender: Sender
    own: Identity
    earlier: list[Identity]
    score: float
    """As it is learned."""

    def key(self, kind: str, of: Identity | None = None) -> RecordKey:
        return (of or self.own).key(self.sender.slot.user, kind)

    def owners_key(self, name: str, owner: str = "") -> RecordKey:
        return record_key(self.sender.slot.user, owner or self.own.owner, name)


class ReputationModel(ReportLearning):
    def __init__(self, policy: Policy, tuning: Tuning | None = None) -> None:
        super().__init__(policy, TraitCounts(policy, tuning), Sealer(policy.username))

    def judge(self, facts: Facts, store: Store) -> Verdict:
        sender, score = facts.sender, facts.score
        if sender is None:
            return facts.unchanged()
        if facts.skipped or score is None:
            return self._judge_skipped(facts, sender, store)
        own = identity(sender)
        case = _Case(facts, sender, own, earlier_identities(sender, own), self._clip(score))
        receipt = self._receipt(facts, sender, case.score, own.id)
        adds = [*self._adds(case), *self._contacts_made(facts, sender)]
        before = store.update(Update(self._half_life, adds, self._reads(case), receipt, slot=sender.slot))

        past = self._past(case, before, store)
        evidence = self._evidence(case, past, store)
        verdict = weigh(facts, score, past, evidence, self._policy).limited_to(self._policy.max_adjustment)
        outcome = outcome_of(verdict, is_stranger=evidence is not None)
        if not verdict.spam:
            self._count_readers(case, before.records, store)
        if before.receipt is None:
            self._count_outcome(case, verdict, outcome, past, store)
        return verdict._replace(seal=self._seal(case, outcome, store))

    def save_counts(self, store: Store) -> None:
        self._traits.save(store)

    def _judge_skipped(self, facts: Facts, sender: Sender, store: Store) -> Verdict:
        """It still makes correspondents. And an order holds even at a score too extreme to learn."""
        if adds := list(self._contacts_made(facts, sender)):
            store.update(Update(self._half_life, adds, receipt=self._receipt(facts, sender, 0.0, "skipped")))
        if facts.is_extreme and facts.score is not None:
            before = store.update(Update(reads=orders.lasting_keys(sender, self._policy), slot=sender.slot))
            if order := orders.lasting_order(sender, self._policy, before):
                verdict = weigh(facts, facts.score, Past(order=order), None, self._policy)
                return verdict.limited_to(self._policy.max_adjustment) if verdict.influences else facts.unchanged()
        return facts.unchanged()

    def _receipt(self, facts: Facts, sender: Sender, score: float, note: str) -> Record | None:
        """A forgery has its own, so that it cannot keep the real message from being counted."""
        if (message := fingerprint(facts.headers)) is None:
            return None
        name = SEEN + message + ":failed" * (sender.authentication is Authentication.FAIL)
        return Record(record_key(*sender.slot[:2], name), 1.0, score, facts.time, note)

    def _adds(self, case: _Case) -> Iterator[Record]:
        facts, sender = case.facts, case.sender
        if sender.authentication is Authentication.FAIL:
            return
        yield Record(case.key("address"), 1.0, case.score, facts.time, f"={sender.hop or ''}")
        keys = [case.key("flagged"), case.key("run")] if facts.is_flagged else []
        owners = dict.fromkeys([case.own.owner, mailbox(sender.slot.address, "+")])
        keys += [case.owners_key(NEWSLETTER + case.own.owner, address) for address in list(owners)[1:]]
        if sender.authentication is Authentication.PASS:
            keys += [case.owners_key("proven", owner) for owner in owners]
        yield from (Record(key, 1.0, case.score, facts.time) for key in keys)

    def _reads(self, case: _Case) -> list[RecordKey]:
        facts, sender, policy = case.facts, case.sender, self._policy
        keys = [case.owners_key("proven"), *(case.key(kind) for kind in ("flagged", "run", "lifted"))]
        keys += [case.key(kind, one) for one in (case.own, *case.earlier) for kind in ("address", "inherited")]
        for one in self._reported_as(sender, case.own, case.earlier):
            keys += [case.key("reported:address", one), reports.crowd_key(one, policy)]
        keys.append(reports.crowd_key(case.own.marked(reports.UNSEEN), policy))
        if facts.is_flagged:
            keys += [*self._traits.dispute_keys(case.own), reports.crowd_key(case.own.marked(reports.FLAGGED), policy)]
        if origin_only := legacy.origin_only(sender):
            keys.append(case.key("address", origin_only))
        keys += self._reader_keys(case)
        return [*keys, *self._contact_keys(facts, sender), *orders.lasting_keys(sender, policy)]

    def _past(self, case: _Case, before: Snapshot, store: Store) -> Past:
        facts, sender, records = case.facts, case.sender, before.records

        def found(key: RecordKey) -> Sum:
            return faded(records.get(key), facts.time, self._half_life)

        # Once a domain has vouched for an address, what was good of its unproven mail is no longer theirs to use.
        is_doubtful = sender.authentication is Authentication.NONE and case.owners_key("proven") in records
        only_spam = [case.own, *case.earlier] if is_doubtful else []
        messages, flagged, run = (found(case.key(kind)) for kind in ("address", "flagged", "run"))
        if (first := before.receipt) and first.note in (case.own.id, "") and messages.weight:
            itself = found(first.key)  # a retry is judged as the first try was
            messages -= itself
            flagged, run = (flagged - itself, run - itself) if facts.is_flagged else (flagged, run)
        messages -= found(case.key("inherited"))
        entries, admins = self._from_entries(case, before)
        if not is_doubtful and sender.authentication is not Authentication.FAIL:
            messages += entries + self._earlier_history(case, records, store)

        reported = self._reported_as(sender, case.own, case.earlier)
        for one in reported:
            if (more := found(case.key("reported:address", one))).total > 0 or one not in only_spam:
                admins += more
        crowd_keys = {
            one: reports.crowd_key(one, self._policy)
            for one in (*reported, *map(case.own.marked, (reports.FLAGGED, reports.UNSEEN)))
        }
        crowds = {one: records[key] for one, key in crowd_keys.items() if key in records}
        opinions = reports.read_opinions(store, self._policy, facts, crowds, only_spam) if crowds else None
        return Past(
            messages=messages,
            flagged=flagged,
            run=run.weight,
            lifted=found(case.key("lifted")).weight,
            admins_reports=admins,
            contact=max(map(found, self._contact_keys(facts, sender)), key=lambda one: one.weight, default=Sum()),
            disputed=facts.is_flagged
            and (self._traits.is_disputed(case.own, records, facts.time) or bool(opinions and opinions.disputed)),
            order=orders.lasting_order(sender, self._policy, before),
            opinions=opinions,
            readers=found(self._reader_keys(case)[0]).weight if opinions else 0.0,
        )

    def _earlier_history(self, case: _Case, records: Mapping[RecordKey, Record], store: Store) -> Sum:
        """Proven mail inherits it, once. An address that was proven before takes nothing bad, as it may be forged."""
        now, total = case.facts.time, Sum()
        for one in case.earlier if case.sender.stream.kind is not StreamKind.AUTHOR else ():
            record, mark = records.get(case.key("address", one)), case.key("inherited", one)
            if record is None or mark in records:
                continue
            history = faded(record, now, self._half_life)
            if case.sender.authentication is not Authentication.PASS:
                total += history
            elif history.mean < case.facts.usual_threshold or case.owners_key("proven") not in records:
                inherited = history.at(case.key("address"), now, f"={case.sender.hop or ''}")
                store.update(Update(self._half_life, [inherited], receipt=history.at(mark, now)))
                total += history
        return total

    def _from_entries(self, case: _Case, before: Snapshot) -> tuple[Sum, Sum]:
        """The messages, and the admin's reports, that are known only by the origin."""
        now, messages, admins = case.facts.time, Sum(), Sum()
        origin_only = legacy.origin_only(case.sender)
        if direct := origin_only and before.records.get(case.key("address", origin_only)):
            messages = faded(direct, now, self._half_life)
        for entry in before.entries:
            mean, kept = entry.total / entry.messages, fade(now - (entry.used or now), self._half_life)
            if MANUAL_SCORE > abs(mean) >= _REPORTED_MEAN:
                admins += Sum(kept, kept if mean > 0 else -kept)
            elif abs(mean) < _REPORTED_MEAN and _is_own_history(entry, case.sender):
                messages += Sum(1.0, self._clip(mean)) * min(entry.messages, REPORT_WEIGHT) * kept
        return Sum() if direct and not legacy.is_by_origin_only(direct) else messages, admins

    def _evidence(self, case: _Case, past: Past, store: Store) -> Evidence | None:
        facts, threshold = case.facts, case.facts.usual_threshold
        if not facts.traits or is_known(past, threshold):
            return None
        names = reports.names_of(facts.recipients[0], self._policy) if len(facts.recipients) == 1 else []
        subnet = legacy.subnet_keys(case.sender)
        counts = store.update(Update(reads=[*self._traits.keys(facts.traits, names), *subnet])).records
        evidence = self._traits.evidence(store, counts, facts.traits, names, facts.time)
        earlier = legacy.subnet_points(subnet, counts, threshold, facts.time, self._half_life)
        return evidence._replace(points=max(evidence.points, earlier))

    def _count_outcome(self, case: _Case, verdict: Verdict, outcome: Outcome, past: Past, store: Store) -> None:
        facts, failed = case.facts, case.sender.authentication is Authentication.FAIL
        if facts.traits and outcome is not Outcome.UNSURE:
            self._traits.count(store, [trait.id for trait in facts.traits], not verdict.spam, facts.time)
        if verdict.spam and not verdict.was_spam and verdict.shared_delta > 0 and not failed:
            store.update(Update(self._half_life, [Record(case.key("lifted"), 1.0, case.score, facts.time)]))
        if past.run and not facts.is_flagged:
            store.change([case.key("run")], _shorten_run)

    def _reader_keys(self, case: _Case) -> list[RecordKey]:
        """The number of the sender's readers, and then a mark for each recipient."""
        site, owner, sender = self._policy.username, case.own.owner, case.own.id
        readers = {digest(reports.reporter(recipient, self._policy))[:12] for recipient in case.facts.recipients}
        return [
            record_key(site, owner, name) for name in (f"readers:{sender}", *(f"reader:{sender}:{r}" for r in readers))
        ]

    def _count_readers(self, case: _Case, records: Mapping[RecordKey, Record], store: Store) -> None:
        """Each reader counts once, as of a recent delivery. Most senders write only once, so that is not noted."""
        if case.key("address") not in records and len(case.facts.recipients) < 2:
            return
        now, (count_key, *marks) = case.facts.time, self._reader_keys(case)
        due = [key for key in marks if key not in records or now - records[key].time > _READER_RENEWED_AFTER]

        def renew(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record]:
            count = found.get(count_key, Record(count_key, 0.0, 0.0, now))
            for key in due:
                count = count.without(found[key], self._half_life) if key in found else count
                count = count.plus(Record(key, 1.0, 0.0, now), self._half_life)
            return {count_key: count, **{key: Record(key, 1.0, 0.0, now) for key in due}}

        if due and case.sender.authentication is not Authentication.FAIL:
            store.change([count_key, *due], renew)

    def _seal(self, case: _Case, outcome: Outcome, store: Store) -> Seal | None:
        """A message to several has one header, in which any of them could claim another's copy. So it names none."""
        facts = case.facts
        if not facts.traits:
            return None
        recipient = reports.reporter(facts.recipients[0], self._policy) if len(facts.recipients) == 1 else ""
        seal = Seal(outcome, recipient, tuple([trait.id for trait in facts.traits]))
        return self._sealer.sign(store, seal, case.own, message_id(facts.headers))

    def _clip(self, score: float) -> float:
        required = self._policy.score.required
        return min(max(score, required + _FLOOR), required + _CEILING)

    def _contacts_made(self, facts: Facts, sender: Sender) -> Iterator[Record]:
        """What an authenticated user's message earns each of its recipients."""
        user = sender.slot.address if self._policy.per_recipient else self._policy.username
        for address in facts.correspondents:
            identifier = message_id(facts.headers)
            for name in ("contact", *([f"contact:{digest(identifier)}"] if identifier else [])):
                yield Record(record_key(user, address, name), 1.0, self._policy.score.required + _FLOOR, facts.time)

    def _contact_keys(self, facts: Facts, sender: Sender) -> list[RecordKey]:
        """A correspondent's credit takes more than a From: their domain's word, or a quoted Message-ID."""
        if not self._policy.trust_correspondents or sender.slot.base == LOCAL:
            return []
        if sender.authentication is Authentication.FAIL:
            return []
        names = [f"contact:{digest(identifier)}" for identifier in references(facts.headers)]
        names += ["contact"] * (sender.authentication is Authentication.PASS)
        return [record_key(*sender.slot[:2], name) for name in names]


def _shorten_run(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record | None]:
    return {
        key: run._replace(weight=min(run.weight, LONGEST_RUN) - 1) if run.weight > 1.5 else None
        for key, run in found.items()
    }


def _is_own_history(entry: Entry, sender: Sender) -> bool:
    """History with no network is never moved here, so it would be lent to every forger."""
    return bool(entry.slot.signer) or entry.slot.base != NO_NETWORK or sender.slot.base == NO_NETWORK

"""The reputation model's dealings with the store for one message. weighing.py has the policy.

A message is one transaction, which adds to the sender's own records and reads what they held before. A second
call reads the shared counts for a stranger, or users' reports for a sender who has any. A few rare events, such
as a new reader, are written afterwards. Learned scores are clipped, so that one message cannot swamp a history.
SpamAssassin's entries are read as further history, and never written.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache, partial

from awl.history import DAY, MANUAL_SCORE, Entry
from awl.key import LOCAL, NO_NETWORK, mailbox
from awl.models import legacy, orders, reports
from awl.models.identities import earlier_identities, identity, receipt_key, reported_as
from awl.models.learning import ReportLearning
from awl.models.seals import Sealer
from awl.models.traits import Evidence, TraitCounts, Tuning
from awl.models.weighing import LONGEST_RUN, REPORT_WEIGHT, Past, is_known, outcome_of, weigh
from awl.network import ip_text
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint, message_id, references
from awl.records import NEWSLETTER, OUR_NOTE, Record, RecordKey, Sum, digest, fade, faded, record_key
from awl.stores.base import Snapshot, Store, Update
from awl.verdict import Authentication, Outcome, Seal, Sender, StreamKind, Verdict

_FLOOR, _CEILING = -10.0, 5.0  # of a learned score, from the threshold
_REPORTED_MEAN = MANUAL_SCORE / 2  # an entry beyond this holds the admin's report or order
_READER_RENEWED_AFTER = 30 * DAY
_LONGEST_REMEMBERED = 254
_Records = Mapping[RecordKey, Record]


class _SenderKeys:
    """Where a sender's records are. records.py says what each holds."""

    def __init__(self, policy: Policy, sender: Sender) -> None:
        user, address = sender.slot.user, sender.slot.address
        self.identity = own = identity(sender)
        self.id = own.id
        self.history, self.flagged, self.run, self.excused, self.lifted, self.inherited = (
            own.key(user, kind) for kind in ("address", "flagged", "run", "excused", "lifted", "inherited")
        )
        self.proven = record_key(user, own.owner, "proven")
        self.orders = orders.OrderKeys.of(sender.slot, policy)
        self.origin_only = (only := legacy.origin_only(sender)) and only.key(user, "address")

        self.earlier = earlier_identities(sender, own)
        self.readers, *self.earlier_readers = (
            record_key(policy.username, one.owner, f"readers:{one.id}") for one in (own, *self.earlier)
        )
        self.forebears = self.earlier if sender.stream.kind is not StreamKind.AUTHOR else []  # a list is no author's
        self.earlier_histories = {one.key(user, "address"): one.key(user, "inherited") for one in self.forebears}
        reported = reported_as(sender, own)
        self.admins_reports = {one.key(user, "reported:address"): one for one in reported}
        reported += map(own.marked, (reports.FLAGGED, reports.UNSEEN))
        self.crowds = {reports.crowd_key(one, policy): one for one in reported}

        self.also_added = [self.proven] if sender.authentication is Authentication.PASS else []
        if own.owner != (untagged := mailbox(address, "+")):
            names = [NEWSLETTER + own.owner, *(key.name for key in self.also_added)]
            self.also_added += [record_key(user, untagged, name) for name in names]
        self.read = [
            *(self.history, self.flagged, self.run, self.lifted, self.inherited, self.proven, self.readers),
            *self.earlier_histories.keys(),
            *self.earlier_histories.values(),
            *self.earlier_readers,
            *self.admins_reports,
            *self.crowds,
            *filter(None, [self.origin_only]),
            *self.orders.on_address,
            *self.orders.on_domain,
            *orders.keys(sender.slot, policy),
        ]


class ReputationModel(ReportLearning):
    def __init__(self, policy: Policy, tuning: Tuning | None = None) -> None:
        super().__init__(policy, TraitCounts(policy, tuning), Sealer(policy.username))
        self._remembered_keys = lru_cache(1024)(partial(_SenderKeys, policy))

    def judge(self, facts: Facts, store: Store) -> Verdict:
        sender, score = facts.sender, facts.score
        if sender is None:
            return facts.unchanged()
        keys = self._keys_of(sender)
        if facts.skipped or score is None:
            return self._judge_skipped(facts, sender, keys, store)
        readers = [reports.reporter(recipient, self._policy) for recipient in facts.recipients]
        marks = [keys.readers._replace(name=f"reader:{keys.id}:{digest(reader)[:12]}") for reader in set(readers)]
        orders.adopt_early_block(store, sender.slot, self._policy)
        before = store.update(self._update_for(facts, sender, keys, self._clip(score), marks))

        past = self._past(facts, sender, keys, before, store)
        evidence = self._evidence(facts, sender, past, store)
        verdict = weigh(facts, score, past, evidence, self._policy).limited_to(self._policy.max_adjustment)

        outcome = outcome_of(verdict, is_stranger=evidence is not None)
        traits = tuple([trait.id for trait in facts.traits])
        if traits and before.receipt is None and outcome is not Outcome.UNSURE:
            self._traits.count(store, traits, outcome is not Outcome.FLAGGED, facts.time)
        if sender.authentication is not Authentication.FAIL:
            self._write_afterwards(facts, keys, verdict, marks, before, store)
        if not traits:
            return verdict
        # A message to several has one header, in which any of them could claim another's copy. So it names none.
        seal = Seal(outcome, readers[0] if len(readers) == 1 else "", traits)
        return verdict._replace(seal=self._sealer.sign(store, seal, keys.identity, message_id(facts.headers)))

    def save_counts(self, store: Store) -> None:
        self._traits.save(store)

    def _keys_of(self, sender: Sender) -> _SenderKeys:
        """They are remembered, which on real mail saves about 40 microseconds a message."""
        if len(sender.slot.address) > _LONGEST_REMEMBERED:
            return _SenderKeys(self._policy, sender)
        return self._remembered_keys(sender._replace(origin_ip=None, hop=None))  # no key holds a whole IP address

    def _judge_skipped(self, facts: Facts, sender: Sender, keys: _SenderKeys, store: Store) -> Verdict:
        """It still makes correspondents. And an order holds even at a score too extreme to learn."""
        if adds := list(self._contacts_made(facts, sender)):
            store.update(Update(self._half_life, adds, receipt=_receipt(facts, sender, 0.0, "skipped")))
        if facts.is_extreme and facts.score is not None:
            before = store.update(Update(reads=keys.read, slot=sender.slot))
            if order := orders.lasting_order(sender, keys.orders, self._policy, before):
                verdict = weigh(facts, facts.score, Past(order=order), None, self._policy)
                return verdict.limited_to(self._policy.max_adjustment) if verdict.influences else facts.unchanged()
        return facts.unchanged()

    def _update_for(
        self, facts: Facts, sender: Sender, keys: _SenderKeys, score: float, more: list[RecordKey]
    ) -> Update:
        adds, reads = list(self._contacts_made(facts, sender)), [*keys.read, *more, *self._contact_keys(facts, sender)]
        if sender.authentication is not Authentication.FAIL:
            adds.append(Record(keys.history, 1.0, score, facts.time, OUR_NOTE + ip_text(sender.hop)))
            also = [*keys.also_added, keys.flagged, keys.run] if facts.is_flagged else keys.also_added
            adds += [Record(key, 1.0, score, facts.time) for key in also]
        if facts.is_flagged:
            reads.append(keys.excused)
            reads += [key for one in (keys.identity, *keys.forebears) for key in self._traits.dispute_keys(one)]
        return Update(self._half_life, adds, reads, _receipt(facts, sender, score, keys.id), slot=sender.slot)

    def _past(self, facts: Facts, sender: Sender, keys: _SenderKeys, before: Snapshot, store: Store) -> Past:
        records = before.records

        def found(key: RecordKey) -> Sum:
            return faded(records.get(key), facts.time, self._half_life)

        # Once a domain has vouched for an address, what was good of its unproven mail is no longer theirs to use.
        lacks_usual_proof = sender.authentication is Authentication.NONE and keys.proven in records
        only_spam = [keys.identity, *keys.earlier] if lacks_usual_proof else []

        messages, flagged, run = found(keys.history), found(keys.flagged), found(keys.run)
        if (first := before.receipt) and first.note in (keys.id, ""):  # a retry is judged as the first try was
            itself = found(first.key)
            messages -= itself
            flagged, run = (flagged - itself, run - itself) if facts.is_flagged else (flagged, run)
        if keys.inherited in records:
            messages -= found(keys.inherited)
        by_origin, admins = self._known_by_origin(facts, sender, keys, before)
        if not lacks_usual_proof and sender.authentication is not Authentication.FAIL:
            messages += by_origin + self._earlier_history(facts, sender, keys, records, store)
        if sender.authentication is Authentication.PASS and keys.proven not in records:
            flagged += self._inherit_once("flagged", facts, keys, records, store)
            run += self._inherit_once("run", facts, keys, records, store)

        for key, one in keys.admins_reports.items():
            if key in records and (records[key].total > 0 or one not in only_spam):
                admins += found(key)
        crowds = {one: records[key] for key, one in keys.crowds.items() if key in records}
        opinions = reports.read_opinions(store, self._policy, facts, crowds, only_spam) if crowds else None
        disputed = facts.is_flagged and self._is_disputed(facts, keys, records)
        contacts = [found(key) for key in self._contact_keys(facts, sender)]
        return Past(
            messages=messages,
            flagged=flagged,
            run=run.weight,
            is_run_excused=keys.excused in records,
            lifted=found(keys.lifted).weight,
            admins_reports=admins,
            contact=max(contacts, key=lambda one: one.weight) if contacts else Sum(),
            disputed=disputed or bool(opinions and opinions.disputed),
            order=orders.lasting_order(sender, keys.orders, self._policy, before),
            opinions=opinions,
            readers=max(found(key).weight for key in (keys.readers, *keys.earlier_readers)) if opinions else 0.0,
        )

    def _earlier_history(self, facts: Facts, sender: Sender, keys: _SenderKeys, records: _Records, store: Store) -> Sum:
        """Proven mail inherits it once, and again what an earlier release that runs beside us has added.

        An address that was proven before takes nothing bad, since a forger may have sent that.
        """
        total = Sum()
        for key, inherited in keys.earlier_histories.items():
            if key not in records or (inherited in records and records[key].note.startswith(OUR_NOTE)):
                continue
            rest = self._not_inherited(key, inherited, facts.time, records)
            if sender.authentication is not Authentication.PASS:
                total += rest
            elif rest.weight and (rest.mean < facts.usual_threshold or keys.proven not in records):
                total += self._inherit(key, inherited, keys.history, facts.time, store)
        return total

    def _inherit_once(self, kind: str, facts: Facts, keys: _SenderKeys, records: _Records, store: Store) -> Sum:
        """What had ended a sender's credit comes along with that credit, at their first proven message."""
        user = keys.history.user
        wanted = [one.key(user, kind) for one in keys.forebears if one.key(user, "address") in records]
        found = store.find_records(wanted).values() if wanted else ()
        total = sum((faded(record, facts.time, self._half_life) for record in found), Sum())
        if total.weight:
            store.update(Update(self._half_life, [total.at(keys.identity.key(user, kind), facts.time)]))
        return total

    def _is_disputed(self, facts: Facts, keys: _SenderKeys, records: _Records) -> bool:
        """A dispute about unproven mail counts if it is older than the proof. A later one may be about a forger."""
        for one in keys.forebears:
            inherited = records.get(one.key(keys.history.user, "inherited"))
            proven_at = inherited.time if inherited else 0.0 if keys.proven in records else facts.time
            older = {key: record for key, record in records.items() if record.time <= proven_at}
            if self._traits.is_disputed(one, older, facts.time):
                return True
        return self._traits.is_disputed(keys.identity, records, facts.time)

    def _not_inherited(self, key: RecordKey, inherited: RecordKey, now: float, records: _Records) -> Sum:
        return faded(records.get(key), now, self._half_life) - faded(records.get(inherited), now, self._half_life)

    def _inherit(self, key: RecordKey, inherited: RecordKey, heir: RecordKey, now: float, store: Store) -> Sum:
        """In one step, unless the heir has another owner, as a newsletter does."""
        rest, is_one_step = Sum(), heir.owner == key.owner
        growing = [inherited, heir] if is_one_step else [inherited]

        def move(found: _Records) -> _Records:
            nonlocal rest
            rest = self._not_inherited(key, inherited, now, found)
            sums = {at: faded(found.get(at), now, self._half_life) + rest for at in growing}
            return {at: total.at(at, now, found[at].note if at in found else "") for at, total in sums.items()}

        store.change([key, *growing], move)
        if not is_one_step:
            store.update(Update(self._half_life, [rest.at(heir, now, OUR_NOTE)]))
        return rest

    def _known_by_origin(self, facts: Facts, sender: Sender, keys: _SenderKeys, before: Snapshot) -> tuple[Sum, Sum]:
        """The messages, and the admin's reports, in SpamAssassin's entries and in the records of release 1.0."""
        direct = keys.origin_only and before.records.get(keys.origin_only)
        messages, admins = faded(direct, facts.time, self._half_life), Sum()
        for entry in before.entries:
            mean, kept = entry.total / entry.messages, fade(facts.time - (entry.used or facts.time), self._half_life)
            if MANUAL_SCORE > abs(mean) >= _REPORTED_MEAN:
                admins += Sum(kept, kept if mean > 0 else -kept)
            elif abs(mean) < _REPORTED_MEAN and _is_own_history(entry, sender):
                messages += Sum(1.0, self._clip(mean)) * min(entry.messages, REPORT_WEIGHT) * kept
        return Sum() if direct and not legacy.is_by_origin_only(direct) else messages, admins

    def _evidence(self, facts: Facts, sender: Sender, past: Past, store: Store) -> Evidence | None:
        if not facts.traits or is_known(past, facts.usual_threshold):
            return None
        names = reports.names_of(facts.recipients[0], self._policy) if len(facts.recipients) == 1 else []
        subnet = legacy.subnet_keys(sender)
        counts = store.update(Update(reads=[*self._traits.keys(facts.traits, names), *subnet])).records
        evidence = self._traits.evidence(store, counts, facts.traits, names, facts.time)
        earlier = legacy.subnet_points(subnet, counts, facts.usual_threshold, facts.time, self._half_life)
        return evidence._replace(points=max(evidence.points, earlier)) if earlier else evidence

    def _write_afterwards(
        self, facts: Facts, keys: _SenderKeys, verdict: Verdict, marks: list[RecordKey], before: Snapshot, store: Store
    ) -> None:
        """What depends on the verdict, or on what was read."""
        now, records = facts.time, before.records
        if before.receipt is None and keys.run in records and not facts.is_flagged:
            store.change([keys.run, keys.excused], partial(_shorten_run, keys))
        if verdict.spam:
            if before.receipt is None and not facts.is_flagged and verdict.shared_delta > 0:
                store.update(Update(self._half_life, [Record(keys.lifted, 1.0, 0.0, now)]))
            return
        due = [key for key in marks if key not in records or now - records[key].time > _READER_RENEWED_AFTER]
        if due and (keys.history in records or len(marks) > 1):  # most senders write only once
            store.change([keys.readers, *due], partial(self._with_readers, keys.readers, due, now))

    def _with_readers(self, count_key: RecordKey, marks: list[RecordKey], now: float, found: _Records) -> _Records:
        """Each reader counts once, as of a recent delivery."""
        count = found.get(count_key, Record(count_key, 0.0, 0.0, now))
        for key in marks:
            count = count.without(found[key], self._half_life) if key in found else count
            count = count.plus(Record(key, 1.0, 0.0, now), self._half_life)
        return {count_key: count, **{key: Record(key, 1.0, 0.0, now) for key in marks}}

    def _clip(self, score: float) -> float:
        required = self._policy.score.required
        return min(max(score, required + _FLOOR), required + _CEILING)

    def _contacts_made(self, facts: Facts, sender: Sender) -> Iterator[Record]:
        """What an authenticated user's message earns each of its recipients."""
        for address in facts.correspondents:
            user = sender.slot.address if self._policy.per_recipient else self._policy.username
            identifier = message_id(facts.headers)
            for name in ("contact", *([f"contact:{digest(identifier)}"] if identifier else [])):
                yield Record(record_key(user, address, name), 1.0, self._policy.score.required + _FLOOR, facts.time)

    def _contact_keys(self, facts: Facts, sender: Sender) -> list[RecordKey]:
        """A correspondent's credit takes more than a From: their domain's word, or a quoted Message-ID."""
        failed = sender.authentication is Authentication.FAIL
        if not self._policy.trust_correspondents or sender.slot.base == LOCAL or failed:
            return []
        names = [f"contact:{digest(identifier)}" for identifier in references(facts.headers)]
        if sender.authentication is Authentication.PASS:
            names.append("contact")
        return [record_key(sender.slot.user, sender.slot.address, name) for name in names]


def _receipt(facts: Facts, sender: Sender, score: float, note: str) -> Record | None:
    if (message := fingerprint(facts.headers)) is None:
        return None
    return Record(receipt_key(sender, message), 1.0, score, facts.time, note)


def _shorten_run(keys: _SenderKeys, found: _Records) -> dict[RecordKey, Record | None]:
    if (run := found.get(keys.run)) and run.weight > 1.5:
        return {keys.run: run._replace(weight=min(run.weight, LONGEST_RUN) - 1)}
    return dict.fromkeys(found)


def _is_own_history(entry: Entry, sender: Sender) -> bool:
    """History with no network is never moved here, so it would be lent to every forger."""
    return bool(entry.slot.signer) or entry.slot.base != NO_NETWORK or sender.slot.base == NO_NETWORK

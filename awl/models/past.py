"""What one message asks of the store, what the answer says of its sender, and the writes that follow from it.

Nothing here touches a store. Learned scores are clipped, so that one message cannot swamp a history. History goes by
the site's usual threshold, so a user's own changes nothing for others. SpamAssassin's entries are read as further
history, and never written.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from awl.history import DAY, MANUAL_SCORE, Entry
from awl.key import LOCAL, NO_NETWORK, mailbox
from awl.models import legacy, orders
from awl.models.identities import (
    UNPROVEN,
    earlier_histories,
    earlier_identities,
    history_note,
    identity,
    is_lent_to,
    is_shared,
    own_history,
    receipt_key,
    reported_as,
)
from awl.models.kept import Keeping, is_due, with_readers
from awl.models.reports import scope, tally
from awl.models.reports.opinions import KEEPING, Opinions, Question, Recipient
from awl.models.reports.row import names_of, person
from awl.models.weighing import LONGEST_RUN, REPORT_WEIGHT, Past
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint, message_id, message_key, references
from awl.records import (
    NEWSLETTER,
    OUR_NOTE,
    REPORTS,
    Identity,
    Record,
    RecordKey,
    Sum,
    digest,
    fade,
    faded,
    record_key,
)
from awl.stores.base import RecordEdit, Snapshot, Update
from awl.verdict import Authentication, Sender, Verdict

_FLOOR, _CEILING = -10.0, 5.0  # of a learned score, from the threshold
_REPORTED_MEAN = MANUAL_SCORE / 2  # an entry beyond this holds the admin's report or order
_MORE_THAN_ONE = 1.5  # messages, which may have faded a little
_Records = Mapping[RecordKey, Record]


class Writes(NamedTuple):
    """What depends on the verdict, or on what was read. Most messages have none, and no reply waits for them."""

    edits: list[tuple[list[RecordKey], RecordEdit]]
    adds: list[Record]


class _History(NamedTuple):
    """The records of one identity. records.py says what each holds."""

    address: RecordKey
    flagged: RecordKey
    run: RecordKey
    lifted: RecordKey
    inherited: RecordKey
    began: RecordKey
    excused: RecordKey

    @classmethod
    def of(cls, sender: Identity, user: str) -> "_History":
        return cls(*(sender.key(user, kind) for kind in cls._fields))


class SenderKeys:
    """Where a sender's records are."""

    def __init__(self, policy: Policy, sender: Sender) -> None:
        user, address = sender.slot.user, sender.slot.address
        self.identity = own = identity(sender)
        self.id = own.id
        self.known_as = [own, *earlier_identities(sender, own)]
        self.own = _History.of(own_history(sender), user)
        self.unnamed = _History.of(own, user)
        """The history of the address as a whole, which is `own` unless several people share the address."""
        self.forebears = [_History.of(one, user) for one in earlier_histories(sender)]
        self.proven = record_key(user, own.owner, "proven")
        self.network_id = digest(sender.via or sender.slot.base)[:8]
        self.network = record_key(user, own.owner, f"network:{self.network_id}")
        self.orders = orders.OrderKeys(sender, policy)
        self.origin_only = (only := legacy.origin_only(sender)) and only.key(user, "address")
        self.readers = [record_key(policy.username, one.owner, f"readers:{one.id}") for one in self.known_as]
        self.reported = {
            record_key(policy.username, REPORTS, f"on:{tally.sender_id(one)}"): one for one in reported_as(sender, own)
        }
        self.old_reports = legacy.OldOpinions(policy, user, list(self.reported.values()))

        self.also_added = [self.proven] if sender.authentication is Authentication.PASS else []
        if own.owner != (untagged := mailbox(address, "+")):
            names = [NEWSLETTER + own.owner, *(key.name for key in self.also_added)]
            self.also_added += [record_key(user, untagged, name) for name in names]
        self.keeping = lru_cache(8)(partial(_keeping, policy, self.known_as))
        self.read = [
            *(key for one in {self.own, self.unnamed} for key in one[:5]),
            *(key for one in self.forebears for key in (one.address, one.inherited)),
            *(self.proven, *self.readers, *self.reported, *self.old_reports.first_keys),
            *filter(None, [self.origin_only]),
            *self.orders.reads,
        ]


class Arrival:
    """One message that has a sender and a score."""

    def __init__(self, policy: Policy, facts: Facts, sender: Sender, keys: SenderKeys, score: float) -> None:
        self._policy, self._facts, self._sender, self._keys = policy, facts, sender, keys
        self._half_life, self._score = policy.half_life_days * DAY, _clip(score, policy)
        self._is_proven = sender.authentication is Authentication.PASS
        self._builds_history = sender.authentication is not Authentication.FAIL
        self._contacts = _contact_keys(facts, sender, policy)
        self.facets = scope.facets_of(facts, sender)
        keeping = (keys.keeping(tuple(self.facets), to) for to in facts.recipients)
        self.recipients = list({one.mark: one for one in keeping}.values())
        self._is_flagged, self._is_flagged_for_all = facts.is_flagged, facts.is_flagged_for_all
        self._fingerprint = fingerprint(facts.headers)
        self.message = self._fingerprint or message_key(facts.headers)

    def update(self, also_read: Sequence[RecordKey]) -> Update:
        """The message's one transaction, which adds to the sender's records and reads what they held before."""
        facts, keys, now = self._facts, self._keys, self._facts.time
        adds, reads = list(contacts_made(facts, self._sender, self._policy)), [*keys.read, *self._contacts, *also_read]
        if self._builds_history:
            adds.append(Record(keys.own.address, 1.0, self._score, now, history_note(self._sender)))
            also = [*keys.also_added, keys.own.flagged, keys.own.run] if self._is_flagged_for_all else keys.also_added
            adds += [Record(key, 1.0, self._score, now) for key in also]
        for recipient in self.recipients:
            reads += recipient.reads
            adds += [] if self._is_flagged else recipient.adds(1, now)
        if self._is_flagged or self._is_flagged_for_all:
            reads += [keys.own.began, keys.unnamed.excused, *keys.old_reports.dispute_keys()]
        if self._is_proven:
            reads += [keys.network, *(key for one in keys.forebears for key in (one.flagged, one.run))]
        receipt = receipt_for(self._fingerprint, self._sender, self._score, now, f"{keys.id}/{keys.network_id}")
        return Update(self._half_life, adds, reads, receipt, slot=self._sender.slot)

    def as_clean_history(self, has_score: bool) -> list[Record]:
        """What a kept message adds in a warm start. Without a score it is only counted."""
        keys, now = self._keys, self._facts.time
        if not self._builds_history:
            return []
        scored = Record(keys.own.address, 1.0, self._score, now, history_note(self._sender))
        also = [Record(key, 1.0, self._score * has_score, now) for key in keys.also_added]
        return [scored if has_score else Record(keys.readers[0], 0.0, 1.0, now), *also]

    def question(self, before: Snapshot) -> Question:
        """Once a domain has vouched for an address, ham reports on it are no longer its unproven mail's to use."""
        keys, records = self._keys, before.records
        lacks_proof, reported = self._lacks_usual_proof(records), keys.old_reports.reported_in(records)
        senders = {
            tally.sender_id(one): not lacks_proof or one.place.startswith(UNPROVEN)
            for key, one in keys.reported.items()
            if key in records or one in reported
        }
        recipients = [one.found_in(records, self._facts.time) for one in self.recipients]
        run = int(records[keys.own.began].total) if keys.own.began in records else 0
        return Question(
            senders, recipients, self.facets, tally.admin_of(self._sender.slot.user) if senders else "", run
        )

    def past(self, before: Snapshot, recipients: Sequence[Recipient], opinions: Opinions) -> Past:
        facts, keys, records = self._facts, self._keys, before.records
        found = partial(self._found, records)
        messages = flagged = run = Sum()
        for one in self._selves(records):
            messages += found(one.address) - found(one.inherited)
            flagged, run = flagged + found(one.flagged), run + found(one.run)
        first = before.receipt
        counted_for, _, came_from = first.note.partition("/") if first else ("", "", "")
        if first and counted_for in (keys.id, ""):  # a retry is judged as the first try was
            itself = found(first.key)
            messages -= itself
            flagged, run = (flagged - itself, run - itself) if self._is_flagged_for_all else (flagged, run)

        by_origin, admins = self._known_by_origin(before)
        if self._builds_history and not self._lacks_usual_proof(records):
            messages += sum((self._rest(one, records) for one in self._benefactors(records)), by_origin)
        for one in self._first_benefactors(records):
            flagged, run = flagged + found(one.flagged), run + found(one.run)

        is_disputed = self._is_flagged and keys.old_reports.is_disputed(records, keys.proven in records, facts.time)
        return Past(
            messages=messages,
            flagged=flagged,
            run=run.weight,
            lifted=found(keys.own.lifted).weight,
            contact=max(map(found, self._contacts), key=lambda one: one.weight, default=Sum()),
            is_kept=self._builds_history and any(map(self._is_keeping, recipients)),
            readers=max(found(key).weight for key in keys.readers),
            unscored=sum(found(key).total for key in keys.readers) if self._has_sites_history() else 0.0,
            is_sent_again=self._is_proven and came_from not in (keys.network_id, "") and keys.network not in records,
            opinions=opinions._replace(
                admins=opinions.admins + admins,
                disputed=opinions.disputed or is_disputed,
                excused=opinions.excused or keys.unnamed.excused in records,
            ),
        )

    def kept_before(self, before: Snapshot) -> float:
        """For several recipients, their mean."""
        kept = [self._found(before.records, one.all_kept).weight for one in self.recipients]
        return sum(kept) / max(len(kept), 1)

    def writes(self, before: Snapshot, verdict: Verdict) -> Writes:
        facts, keys, records, now = self._facts, self._keys, before.records, self._facts.time
        writes = Writes([], list(self._kept_put_right(before, verdict)))
        if not self._builds_history:
            return writes
        if self._is_proven:
            heirs = (one for one in self._benefactors(records) if one.address.owner == keys.own.address.owner)
            writes.edits.extend(
                ([one.address, one.inherited, keys.own.address], partial(self._inherit, one)) for one in heirs
            )
        for kind in ("flagged", "run"):
            ended_credit = sum(
                (self._found(records, getattr(one, kind)) for one in self._first_benefactors(records)), Sum()
            )
            writes.adds.extend([ended_credit.at(getattr(keys.own, kind), now)] if ended_credit.weight else [])

        if before.receipt is None and not self._is_flagged_for_all:
            running = (one for one in self._selves(records) if one.run in records)
            writes.edits.extend(([one.run, one.began, one.excused], partial(_shorten_run, one.run)) for one in running)
            if verdict.shared_delta > 0 and not verdict.withheld and (verdict.adjusted or 0.0) >= facts.usual_threshold:
                writes.adds.append(Record(keys.own.lifted, 1.0, 0.0, now))
        elif before.receipt is None and keys.own.began not in records and keys.own.address in records:
            began = Record(keys.own.began, 1.0, int(self.message[:10], 16), now)
            writes.edits.append(([began.key], lambda found: {} if found else {began.key: began}))

        has_history = keys.own.address in records  # most senders write only once
        if (
            self._is_proven
            and has_history
            and is_due(records.get(keys.network), now)
            and not (before.receipt or self._is_flagged_for_all)
        ):
            writes.adds.append(Record(keys.network, 1.0, 0.0, now))
        marks = [one.mark for one in self.recipients]
        due = [mark for mark in marks if is_due(records.get(mark), now)]
        if due and not verdict.lands_in_junk and (has_history or len(marks) > 1):
            count = partial(with_readers, keys.readers[0], due, now, self._half_life)
            writes.edits.append(([keys.readers[0], *due], count))
        return writes

    def _found(self, records: _Records, key: RecordKey) -> Sum:
        return faded(records.get(key), self._facts.time, self._half_life)

    def _lacks_usual_proof(self, records: _Records) -> bool:
        return self._sender.authentication is Authentication.NONE and self._keys.proven in records

    def _has_sites_history(self) -> bool:
        """Readers are counted for the whole site, and for all the names behind an address."""
        return self._sender.slot.user == self._policy.username and not is_shared(self._sender)

    def _is_keeping(self, recipient: Recipient) -> bool:
        """To keep one shop's mail says nothing of another behind the same address."""
        own = [facet for facet in self.facets if facet.startswith((scope.NAME, scope.ADDRESS))]
        return any(recipient.kept[facet] > KEEPING for facet in (own if is_shared(self._sender) else [scope.WHOLE]))

    def _selves(self, records: _Records) -> list[_History]:
        own, unnamed = self._keys.own, self._keys.unnamed
        return [own, unnamed] if own != unnamed and is_lent_to(records.get(unnamed.address), self._sender) else [own]

    def _rest(self, forebear: _History, records: _Records) -> Sum:
        return self._found(records, forebear.address) - self._found(records, forebear.inherited)

    def _benefactors(self, records: _Records) -> Iterator[_History]:
        """The earlier identities whose history counts.

        Proven mail inherits it once, and again what an earlier release that runs beside us has added. An address that
        was proven before takes nothing bad, since a forger may have sent that.
        """
        for one in self._keys.forebears:
            history = records.get(one.address)
            if history is None or not is_lent_to(history, self._sender):
                continue
            if one.inherited in records and history.note.startswith(OUR_NOTE):
                continue
            rest = self._rest(one, records)
            is_suspect = self._is_proven and self._keys.proven in records and rest.mean >= self._facts.usual_threshold
            if rest.weight and not is_suspect:
                yield one

    def _first_benefactors(self, records: _Records) -> list[_History]:
        """What had ended a sender's credit comes along with that credit, at their first proven message."""
        return list(self._benefactors(records)) if self._is_proven and self._keys.proven not in records else []

    def _inherit(self, forebear: _History, found: _Records) -> _Records:
        """Move what is left of an unproven sender's history to their proven identity."""
        rest, moved = self._rest(forebear, found), {}
        for key in (forebear.inherited, self._keys.own.address):
            moved[key] = (self._found(found, key) + rest).at(
                key, self._facts.time, found[key].note if key in found else ""
            )
        return moved

    def _known_by_origin(self, before: Snapshot) -> tuple[Sum, Sum]:
        """The messages, and the admin's reports, in SpamAssassin's entries and in the records of release 1.0."""
        now, origin_only = self._facts.time, self._keys.origin_only
        direct = before.records.get(origin_only) if origin_only else None
        messages, admins = faded(direct, now, self._half_life), Sum()
        for entry in before.entries:
            mean, left = entry.total / entry.messages, fade(now - (entry.used or now), self._half_life)
            if MANUAL_SCORE > abs(mean) >= _REPORTED_MEAN:
                admins += Sum(left, left if mean > 0 else -left)
            elif abs(mean) < _REPORTED_MEAN and _is_own_history(entry, self._sender):
                messages += Sum(1.0, _clip(mean, self._policy)) * min(entry.messages, REPORT_WEIGHT) * left
        return Sum() if direct and not legacy.is_by_origin_only(direct) else messages, admins

    def _kept_put_right(self, before: Snapshot, verdict: Verdict) -> Iterator[Record]:
        """A further copy of a message added nothing, so it counts here for a recipient who has not had it."""
        facts, receipt = self._facts, before.receipt
        for recipient in self.recipients:
            latest = before.records.get(recipient.all_kept)
            if receipt and latest and latest.time >= receipt.time:
                continue
            if more := (not verdict.lands_in_junk) - (receipt is None and not self._is_flagged):
                yield from recipient.adds(more, facts.time, rescued=self._is_flagged)


def _keeping(policy: Policy, senders: Sequence[Identity], facets: Sequence[str], recipient: str) -> Keeping:
    return Keeping(policy, senders, facets, [person(name) for name in names_of(recipient, policy)])


def contacts_made(facts: Facts, sender: Sender, policy: Policy) -> Iterator[Record]:
    """What an authenticated user's message earns each of its recipients."""
    for address in facts.correspondents:
        user = sender.slot.address if policy.per_recipient else policy.username
        identifier = message_id(facts.headers)
        for name in ("contact", *([f"contact:{digest(identifier)}"] if identifier else [])):
            yield Record(record_key(user, address, name), 1.0, policy.score.required + _FLOOR, facts.time)


def receipt_for(message: str | None, sender: Sender, score: float, now: float, note: str) -> Record | None:
    return Record(receipt_key(sender, message), 1.0, score, now, note) if message else None


def _contact_keys(facts: Facts, sender: Sender, policy: Policy) -> list[RecordKey]:
    """A correspondent's credit takes more than a From: their domain's word, or a quoted Message-ID."""
    if not policy.trust_correspondents or sender.slot.base == LOCAL or sender.authentication is Authentication.FAIL:
        return []
    names = [f"contact:{digest(identifier)}" for identifier in references(facts.headers)]
    if sender.authentication is Authentication.PASS:
        names.append("contact")
    return [record_key(sender.slot.user, sender.slot.address, name) for name in names]


def _clip(score: float, policy: Policy) -> float:
    return min(max(score, policy.score.required + _FLOOR), policy.score.required + _CEILING)


def _shorten_run(key: RecordKey, found: _Records) -> dict[RecordKey, Record | None]:
    if (run := found.get(key)) and run.weight > _MORE_THAN_ONE:
        return {key: run._replace(weight=min(run.weight, LONGEST_RUN) - 1)}
    return dict.fromkeys(found)


def _is_own_history(entry: Entry, sender: Sender) -> bool:
    """History with no network is never moved here, so it would be lent to every forger."""
    return bool(entry.slot.signer) or entry.slot.base != NO_NETWORK or sender.slot.base == NO_NETWORK

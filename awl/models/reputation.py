"""The reputation model: what it stores of each message and report, and what it reads to judge one.

weighing.py has the formula, and identities.py the records. All that is stored is sums, so a message is one
store call that needs no answer first, and a report can be taken back exactly. Learned scores are clipped,
so that one message cannot swamp a history. SpamAssassin's entries are read as further history, and never
written.
"""

from collections.abc import Iterator, Mapping

from awl.history import DAY, MANUAL_SCORE, SEEN, Entry, Record, RecordKey, Snapshot, Update, fade, make, record_key
from awl.key import LOCAL, NO_NETWORK
from awl.models import identities, orders, weighing
from awl.models.identities import OWN, Identity
from awl.models.weighing import CONNECTING, NOTHING, REPORT_DISTANCE, REPORT_WEIGHT, Case, Standing, Tuning
from awl.policy import Policy
from awl.reading.facts import Facts, digest, fingerprint, message_id, references
from awl.reading.scanner import RSPAMD_THRESHOLD
from awl.reading.signer import is_aligned
from awl.stores.base import Store
from awl.verdict import Reports, Sender, Verdict

_FLOOR, _CEILING = -10.0, 5.0  # of a learned score, from the threshold
_MANUAL_MEAN = MANUAL_SCORE / 2  # an entry beyond this comes from `welcome`, `block` or `learn`


class ReputationModel:
    def __init__(self, policy: Policy, tuning: Tuning | None = None) -> None:
        self._policy = policy
        self._tuning = tuning or Tuning()
        self._half_life = policy.half_life_days * DAY

    def judge(self, facts: Facts, store: Store, also: list[RecordKey]) -> tuple[Verdict, Mapping[RecordKey, Record]]:
        """With the records read in the same transaction, those under `also` among them."""
        sender, score, now, policy = facts.sender, facts.score, facts.time, self._policy
        if sender is None:
            return facts.unchanged(), {}
        slot = sender.slot
        adds = list(self._written_to(facts, sender))
        learned = 0.0 if facts.skipped or score is None else self._clip(score)
        receipt = None
        if seen := fingerprint(facts.headers):
            way = digest(str(sender.origin_ip), sender.place, *(sender.traits or ()), str(facts.skipped))[:8]
            receipt = Record(record_key(slot.user, slot.address, SEEN + seen), 1.0, learned, now, way)
        if facts.skipped or score is None:
            if adds:
                store.update(Update(self._half_life, adds, receipt=receipt))
            return facts.unchanged(), {}

        own, shared, relayed = identities.own(sender), identities.shared(sender), identities.relayed(sender)
        adds.append(Record(own.messages, 1.0, learned, now, identities.note(sender)))
        adds += [make(Record, (identity.messages, 1.0, learned, now, "")) for identity in (*shared, *relayed)]
        proofs = list(self._proofs(facts, sender))
        users = {one.name: identities.users_key(one, policy) for one in shared if one.kind == CONNECTING}
        reads = [*also, *proofs, *orders.keys(slot, policy), *users.values(), own.reports]
        reads += [identity.reports for identity in shared]
        if sender.via and not sender.signer:
            reads.append(identities.direct(sender).messages)
        before = store.update(Update(self._half_life, adds, reads, receipt, slot=slot))

        # A retry is judged as the first try was: without its own score in the history.
        again = before.receipt if receipt and before.receipt and before.receipt.note in (receipt.note, "") else None
        records = before.records
        threshold = RSPAMD_THRESHOLD if facts.rspamd and policy.score.is_auto else policy.score.required
        address, *standings = self._standings([own, *shared], records, now, again)
        address, messages, ordered = self._with_other_history(address, before, sender, threshold, now)
        contacts = [Standing("correspondent", OWN, *self._faded(records.get(key), now)) for key in proofs]
        contact = [max(contacts, key=lambda standing: standing.weight)] if contacts else []

        shares = weighing.own_shares(score, [*contact, address], policy.factor)
        known = weighing.familiarity(messages + sum(standing.weight for standing in contact))
        ways = self._standings(relayed, records, now, again) if known < 1 else ()
        shield = max(known, weighing.familiarity(sum(way.weight for way in ways if way.total < threshold * way.weight)))
        case = Case(threshold, policy.factor, known, shield, sum(share.delta for share in shares))
        shares += weighing.shared_shares(standings, case, self._tuning)
        delta = sum([share.delta for share in shares], 0.0)

        # What users' reports on the network would add is left for `reports.apply`, which bounds it.
        more = 0.0
        if reported := {name: self._faded(records[key], now) for name, key in users.items() if key in records}:
            with_users = [_with_reports(one, *reported.get(one.identity, (0, 0))) for one in standings]
            more = sum(share.delta for share in weighing.shared_shares(with_users, case, self._tuning))
            more += case.own_delta - delta
        if round(address.weight) < policy.min_count and not ordered:
            shares, delta, more = [share._replace(delta=0.0) for share in shares], 0.0, 0.0
        mean = address.total / address.weight if address.weight >= NOTHING else None
        verdict = facts.moved(delta, round(address.weight), mean, tuple(shares))
        return (verdict._replace(reports=Reports(0.0, False, 0.0, 0.0, more)) if abs(more) > 1e-9 else verdict), records

    def report(self, facts: Facts, sender: Sender, message: str, spam: bool | None, store: Store) -> bool | None:
        """The admin's report teaches every identity of the message. Returns the earlier report."""
        user, address, _, _ = sender.slot
        keys = [identity.reports for identity in (identities.own(sender), *identities.shared(sender))]
        receipt, first = (record_key(user, address, f"report:{kind}:{message}") for kind in ("counted", "reputation"))
        if old := store.find_records([first]).get(first):
            # The first release added a report to the messages' own records, as ten scores.
            was_spam = old.total > old.weight * self._policy.score.required
            if was_spam != spam:
                those = [identities.direct(sender), *identities.claimed(sender)]
                self.count(store, first, [identity.messages for identity in those], None, facts.time)
                self.count(store, receipt, keys, spam, facts.time, identities.note(sender))
            return was_spam
        return self.count(store, receipt, keys, spam, facts.time, identities.note(sender))

    def count(
        self, store: Store, receipt: RecordKey, keys: list[RecordKey], spam: bool | None, now: float, note: str = ""
    ) -> bool | None:
        """Count a report once in each record, in place of any earlier one, which it returns. None only removes."""
        weight, total = (0.0, 0.0) if spam is None else (1.0, 1.0 if spam else -1.0)
        if spam is None and not store.find_records([receipt]):
            return None
        new = Record(receipt, weight, total, now, note)
        adds = [Record(key, weight, total, now, note if key[:2] == receipt[:2] else "") for key in keys]
        earlier = store.update(Update(self._half_life, adds, receipt=new, replaces=True)).receipt
        if spam is None:
            store.discard([new], if_unchanged=False)
        return earlier.total > 0 if earlier and earlier.weight else None

    def _clip(self, score: float) -> float:
        required = self._policy.score.required
        return min(max(score, required + _FLOOR), required + _CEILING)

    def _faded(self, record: Record | None, now: float) -> tuple[float, float]:
        kept = fade(now - record.time, self._half_life) if record else 0.0
        return (record.weight * kept, record.total * kept) if record else (0.0, 0.0)

    def _standings(
        self, wanted: list[Identity], records: Mapping[RecordKey, Record], now: float, less: Record | None
    ) -> list[Standing]:
        found, half_life = [], self._half_life
        for name, kind, messages, reports in wanted:
            weight = total = 0.0
            if record := records.get(messages):
                _, weight, total, when, _ = record.without(less, half_life) if less else record
                kept = 0.5 ** ((now - when) / half_life) if now > when else 1.0
                weight, total = weight * kept, total * kept
            if reported := records.get(reports):
                found.append(Standing(name, kind, weight, total, *self._faded(reported, now)))
            elif record or kind in (OWN, CONNECTING):  # users may have reported the latter
                found.append(make(Standing, (name, kind, weight, total, 0.0, 0.0)))
        return found

    def _with_other_history(
        self, own: Standing, before: Snapshot, sender: Sender, threshold: float, now: float
    ) -> tuple[Standing, float, bool]:
        """The address with its reports and entries; the messages that speak for it; whether the admin has spoken."""
        entries = before.entries
        if block := orders.site_block(sender.slot, self._policy, before.records):
            own, entries = Standing("address", OWN, 0.0, 0.0), [Entry(sender.slot, *block)]
        messages, total, reports, net = own[2:]
        # History from before this model knew the connecting network is by origin alone, which can be forged.
        # It counts until the sender is seen to connect from that origin themselves.
        forged = False
        if sender.via and not sender.signer and not block:
            direct = before.records.get(identities.direct(sender).messages)
            forged = direct is not None and direct.note[:1] in (identities.BOUND, "")
            more = self._faded(None if forged else direct, now)
            messages, total = messages + more[0], total + more[1]
        for entry in entries:
            mean = entry.total / entry.messages
            kept = 1.0 if entry.used is None else fade(now - entry.used, self._half_life)
            if abs(mean) >= _MANUAL_MEAN:
                reports, net = reports + kept, net + (kept if mean > 0 else -kept)
            elif _is_own_history(entry, sender) and not forged:
                weight = min(entry.messages, REPORT_WEIGHT) * kept
                messages, total = messages + weight, total + weight * self._clip(mean)
        weight = messages + REPORT_WEIGHT * reports
        total += REPORT_WEIGHT * (threshold * reports + REPORT_DISTANCE * net)
        return Standing("address", OWN, weight, total), 0.0 if net > NOTHING else weight, reports > NOTHING

    def _written_to(self, facts: Facts, sender: Sender) -> Iterator[Record]:
        """What an authenticated user's message earns each of its recipients."""
        user = sender.slot.address if self._policy.per_recipient else self._policy.username
        standing = self._policy.score.required + _FLOOR
        for address in facts.correspondents:
            names = ["contact"]
            if identifier := message_id(facts.headers):
                names.append(f"contact:{digest(identifier)}")
            for name in names:
                yield Record(record_key(user, address, name), 1.0, standing, facts.time)

    def _proofs(self, facts: Facts, sender: Sender) -> Iterator[RecordKey]:
        """A correspondent's standing takes more than a From: a signature, or a quoted Message-ID."""
        if self._policy.trust_correspondents and sender.slot.base != LOCAL:
            user, address, _, _ = sender.slot
            if is_aligned(sender.signer, address):
                yield record_key(user, address, "contact")
            for identifier in references(facts.headers):
                yield record_key(user, address, f"contact:{digest(identifier)}")


def _with_reports(standing: Standing, reports: float, net: float) -> Standing:
    return standing._replace(reports=standing.reports + reports, net=standing.net + net)


def _is_own_history(entry: Entry, sender: Sender) -> bool:
    """History with no network is never moved here, so it would be lent to every forger."""
    return bool(entry.slot.signer) or entry.slot.base != NO_NETWORK or sender.slot.base == NO_NETWORK

"""The reputation model. docs/reputation.rst has the formula and the measurements.

A message has several identities, from its address to the widest network around its origin. Each
has a mean of the scores learned under it, and a weight that fades with time. The narrowest speaks
first, and is trusted by weight / (weight + k); the trust that it leaves passes to the next. So a
known sender is judged by their own history, and a stranger by their neighbours'.

Identities that many senders share can hardly lower a score, so that a provider's or a mailing
list's standing is not lent to spam, and they cannot alone lift a clean message over the threshold.
Learned scores are clipped, so that one message cannot swamp a history. A user's report counts as
many messages. SpamAssassin's entries are read as further history, and never written.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from awl.history import DAY, MANUAL_SCORE, SEEN, Entry, EntrySlot, Record, RecordKey, Snapshot, Update, fade, record_key
from awl.key import LOCAL, NO_NETWORK, network_base
from awl.models import orders
from awl.network import parse_ip
from awl.policy import Policy
from awl.reading.facts import Facts, digest, fingerprint, message_id, references
from awl.reading.signer import is_aligned
from awl.stores.base import Store
from awl.verdict import Influence, Sender, Verdict


@dataclass(frozen=True)
class Tuning:
    """`./run bench tuning` chooses the first four by cross-validation. The rest follow from the policy
    above. Scores are in points above or below the threshold.
    """

    k: float = 1.0
    ceiling: float = 5.0
    report_distance: float = 10.0
    wide_raise: float = 1.5
    floor: float = -10.0
    report_weight: float = 10.0
    shared_lower: float = 0.5
    shared_raise: float = 4.5
    own_lower: float = 5.0


class Standing(NamedTuple):
    """An identity's history, faded to the message's time."""

    identity: str
    weight: float
    total: float


_OWN = ("address", "correspondent")
_MANUAL_MEAN = MANUAL_SCORE / 2  # an entry beyond this comes from `welcome`, `block` or `learn`


def identities(sender: Sender) -> dict[str, RecordKey]:
    """The sender's records, narrowest first."""
    user, address, base, _ = sender.slot
    ip = sender.origin_ip
    place = f"signer={sender.signer}" if sender.signer else f"ip={base}"
    keys = {"address": record_key(user, address, f"address:{place}")}
    if sender.signer:
        keys["signer"] = record_key(user, f"signer={sender.signer}", "signer")
    if ip is not None:
        wide = "net=" + network_base(ip, 8, 24)
        if not sender.signer:
            keys["domain"] = record_key(user, wide, f"domain:{address.rpartition('@')[2]}:{base}")
        keys["subnet"] = record_key(user, wide, "subnet:" + network_base(ip, 24, 56))
        keys["network"] = record_key(user, wide, "network:" + network_base(ip, 16, 32))
        keys["wide"] = record_key(user, wide, "wide")
    return keys


def blend(score: float, standings: list[Standing], factor: float, tuning: Tuning) -> tuple[Influence, ...]:
    """How far each identity moves the score."""
    influences = []
    left = 1.0
    for identity, weight, total in standings:
        if weight < 1e-3:
            continue
        mean = total / weight
        pull = (mean - score) * factor
        if identity in _OWN:
            pull = max(pull, -tuning.own_lower)
        else:
            most = tuning.wide_raise if identity == "wide" else tuning.shared_raise
            pull = min(max(pull, -tuning.shared_lower), most)
        trust = left * weight / (weight + tuning.k)
        left -= trust
        influences.append(Influence(identity, weight, mean, trust * pull))
    return tuple(influences)


class ReputationModel:
    def __init__(self, policy: Policy, tuning: Tuning | None = None) -> None:
        self._policy = policy
        self._tuning = tuning or Tuning()
        self._half_life = policy.half_life_days * DAY

    def judge(self, facts: Facts, store: Store, also: list[RecordKey]) -> tuple[Verdict, Mapping[RecordKey, Record]]:
        """With the records read in the same transaction, those under `also` among them."""
        sender, score, now = facts.sender, facts.score, facts.time
        if sender is None:
            return facts.unchanged(), {}
        slot = sender.slot
        adds = list(self._written_to(facts, sender))
        receipt = None
        if seen := fingerprint(facts.headers):
            learned = 0.0 if facts.skipped or score is None else self._clip(score)
            place = digest(str(sender.origin_ip), sender.signer, str(facts.skipped))[:8]
            receipt = Record(record_key(slot.user, slot.address, SEEN + seen), 1.0, learned, now, place)
        if facts.skipped or score is None:
            if adds:
                store.update(Update(self._half_life, adds, receipt=receipt))
            return facts.unchanged(), {}

        keys = identities(sender)
        adds += _lessons(sender, keys, 1.0, self._clip(score), now)
        proofs = list(self._proofs(facts, sender))
        before = store.update(
            Update(self._half_life, adds, also + proofs + orders.keys(slot, self._policy), receipt, slot=slot)
        )

        # A retry is judged as the first try was: without its own score in the history.
        again = before.receipt if receipt and before.receipt and before.receipt.note in (receipt.note, "") else None
        standings = [self._standing(name, before.records.get(key), now, again) for name, key in keys.items()]
        if block := orders.site_block(slot, self._policy, before.records):
            standings[0], before = Standing("address", 0.0, 0.0), before._replace(entries=[Entry(slot, *block)])
        standings[0] = own = self._with_awl_history(standings[0], before, sender, now)
        contacts = [self._standing("correspondent", before.records.get(key), now) for key in proofs]
        if contacts:
            standings.insert(0, max(contacts, key=lambda standing: standing.weight))

        influences = blend(score, standings, self._policy.factor, self._tuning)
        ordered = any(abs(entry.total / entry.messages) >= _MANUAL_MEAN for entry in before.entries)
        if round(own.weight) < self._policy.min_count and not ordered:
            influences = tuple(influence._replace(delta=0.0) for influence in influences)
        mean = own.total / own.weight if own.weight >= 1e-3 else None
        delta = sum((influence.delta for influence in influences), 0.0)
        return facts.moved(delta, round(own.weight), mean, influences), before.records

    def report(self, facts: Facts, sender: Sender, message: str, spam: bool | None, store: Store) -> bool | None:
        """Teach every identity of the message, or take that back. Returns the earlier report."""
        weight = 0.0 if spam is None else self._tuning.report_weight
        total = weight * self._reported_score(bool(spam))
        adds = _lessons(sender, identities(sender), weight, total, facts.time)
        key = record_key(sender.slot.user, sender.slot.address, f"report:reputation:{message}")
        receipt = Record(key, weight, total, facts.time)
        if spam is None and not store.find_records([key]):
            return None
        earlier = store.update(Update(self._half_life, adds, receipt=receipt, replaces=True)).receipt
        if spam is None:
            store.discard([receipt], if_unchanged=False)
        return earlier.total / earlier.weight > self._policy.score.required if earlier and earlier.weight else None

    def _clip(self, score: float) -> float:
        required = self._policy.score.required
        return min(max(score, required + self._tuning.floor), required + self._tuning.ceiling)

    def _reported_score(self, spam: bool) -> float:
        return self._policy.score.required + self._tuning.report_distance * (1 if spam else -1)

    def _standing(self, name: str, record: Record | None, now: float, less: Record | None = None) -> Standing:
        if record is None:
            return Standing(name, 0.0, 0.0)
        if less is not None:
            record = record.without(less, self._half_life)
        kept = fade(now - record.time, self._half_life)
        return Standing(name, record.weight * kept, record.total * kept)

    def _with_awl_history(self, own: Standing, before: Snapshot, sender: Sender, now: float) -> Standing:
        weight, total = own.weight, own.total
        for entry in before.entries:
            mean = entry.total / entry.messages
            if abs(mean) >= _MANUAL_MEAN:
                more, mean = self._tuning.report_weight, self._reported_score(mean > 0)
            elif _is_own_history(entry, sender):
                more, mean = min(entry.messages, self._tuning.report_weight), self._clip(mean)
            else:
                continue
            if entry.used is not None:
                more *= fade(now - entry.used, self._half_life)
            weight, total = weight + more, total + more * mean
        return Standing(own.identity, weight, total)

    def _written_to(self, facts: Facts, sender: Sender) -> Iterator[Record]:
        """What an authenticated user's message earns each of its recipients."""
        user = sender.slot.address if self._policy.per_recipient else self._policy.username
        standing = self._policy.score.required + self._tuning.floor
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


def _lessons(sender: Sender, keys: dict[str, RecordKey], weight: float, total: float, when: float) -> list[Record]:
    """The address's record notes the IP, from which `show` finds the sender's other identities."""
    notes = {"address": str(sender.origin_ip or "")}
    return [Record(key, weight, total, when, notes.get(name, "")) for name, key in keys.items()]


def known_senders(store: Store, user: str, address: str, policy: Policy) -> Iterator[Sender]:
    """The address as each network or signer from which this model knows it."""
    for record in store.records(record_key(user, address, "")[:2]):
        identity, _, place = record.key.name.partition(":")
        if identity == "address":
            kind, _, name = place.partition("=")
            ip = parse_ip(record.note)
            signer = name if kind == "signer" else ""
            base = network_base(ip, policy.ipv4_mask_len, policy.ipv6_mask_len) if signer else name
            yield Sender(EntrySlot(user, address, base, signer if policy.distinguish_signed else ""), ip, signer)


def _is_own_history(entry: Entry, sender: Sender) -> bool:
    """History with no network is never moved here, so it would be lent to every forger."""
    return bool(entry.slot.signer) or entry.slot.base != NO_NETWORK or sender.slot.base == NO_NETWORK

"""What an admin has ordered for a sender, with `welcome` or `block`.

An order is a score of 100 either way in the sender's entry, as in SpamAssassin. Under `model = awl` later
messages join it, so it wears off. Under the reputation model it holds until it is removed, and is also a record,
which covers every `+tag`, unless it names one, and can be for a whole domain. The narrower order wins.
Under `model = awl` the admin's report from `learn` is stored the same way.
"""

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from awl.history import MANUAL_SCORE, Entry, EntrySlot, History
from awl.key import LOCAL, NO_NETWORK, mailbox
from awl.policy import Policy
from awl.reading.domains import domain_of
from awl.records import NEWSLETTER, ORDER, Record, RecordKey, record_key
from awl.stores.base import Snapshot, Store
from awl.stores.errors import StoreError
from awl.verdict import Authentication, Sender

_ANYWHERE = "anywhere"


def keys(slot: EntrySlot, policy: Policy) -> list[RecordKey]:
    """The records that bear on a message. With the default settings there are none."""
    wanted = [_ordered_key(slot)] if policy.min_count else []
    if slot.user != policy.username and slot.base != LOCAL:
        wanted += [_reach_key(user, slot.address) for user in (policy.username, slot.user)]
    return wanted


def adopt_early_block(store: Store, slot: EntrySlot, policy: Policy) -> None:
    """Release 1.0 and SpamAssassin store a block as an entry alone. Add the records by which it reaches people."""
    if slot.user == policy.username or slot.base == LOCAL:
        return
    for user in (policy.username, slot.user):
        entries = store.find(EntrySlot(user, slot.address, NO_NETWORK))
        if not is_bare_order(History.of(entries)) or (user == policy.username and entries[0].total < 0):
            return
        with suppress(StoreError):  # SpamAssassin's login can store no record
            store.merge([Record(_reach_key(user, slot.address), 1.0, entries[0].total, entries[0].used or 0.0)])


def site_block(slot: EntrySlot, policy: Policy, records: Mapping[RecordKey, Record]) -> History | None:
    """The history that takes the place of a recipient's own while the site blocks the sender."""
    if slot.user == policy.username or not records:
        return None
    site, own = (records.get(_reach_key(user, slot.address)) for user in (policy.username, slot.user))
    return History(1, MANUAL_SCORE) if site and not (own and own.time >= site.time) else None


class OrderKeys(NamedTuple):
    """Where the reputation model's orders on a sender may be: in their own list first, and then in the site's."""

    groups: list[list[RecordKey]]
    """From the narrowest: those on its address with any tag that it has, on its address, and on its domain."""

    @classmethod
    def of(cls, sender: Sender, policy: Policy) -> "OrderKeys":
        """The site's own mail heeds only an order that is tied to it.

        Lists and forwarders break DMARC. So for mail that fails it, the network that counts is the one that connected.
        """
        slot, users = sender.slot, dict.fromkeys([sender.slot.user, policy.username])
        is_forwarded = sender.authentication is Authentication.FAIL and sender.via and not slot.signer
        tie = f"ip={sender.via}" if is_forwarded else slot.place
        places = [tie] if slot.base == LOCAL else [tie, _ANYWHERE]
        owners = dict.fromkeys((slot.address, mailbox(slot.address, "+"), f"@{domain_of(slot.address)}"))
        return cls([[record_key(u, owner, ORDER + where) for u in users for where in places] for owner in owners])


def lasting_order(sender: Sender, at: OrderKeys, policy: Policy, found: Snapshot) -> float:
    """Under the reputation model: 100 for a block, -100 for a welcome, else 0.

    Only a welcome that is tied to a network or a signer covers a DMARC failure.
    """
    history = site_block(sender.slot, policy, found.records) or History.of(found.entries)
    in_entry = history.total / history.messages if is_bare_order(history) else 0.0  # an earlier release has no record
    records = found.records
    if sender.authentication is Authentication.FAIL:
        in_entry = max(in_entry, 0.0)
        records = {key: one for key, one in records.items() if key.name != ORDER + _ANYWHERE or one.total > 0}
    *on_address, on_domain = (_latest(group, records) for group in at.groups)
    return next(filter(None, (*on_address, in_entry, on_domain)), 0.0)


def _latest(group: list[RecordKey], records: Mapping[RecordKey, Record]) -> float:
    """Of the site's orders, only a block reaches a recipient's own list."""
    given = [records[key] for key in group if key in records and (key.user == group[0].user or records[key].total > 0)]
    return max(given, key=lambda order: order.time).total if given else 0.0


def is_bare_order(history: History) -> bool:
    """Whether no message has joined the order yet. No score that we learn is this large by default."""
    return abs(history.mean or 0) >= MANUAL_SCORE


def is_noted(slot: EntrySlot, records: Mapping[RecordKey, Record]) -> bool:
    note = records.get(_ordered_key(slot))
    return note is not None and note.weight > 0


def note(slot: EntrySlot, when: float) -> Record:
    """Lets the order outlast `min_count` once other scores have joined it."""
    return Record(_ordered_key(slot), 1.0, 0.0, when)


def give(
    store: Store, policy: Policy, users: Iterable[str], address: str, score: float | None, places: Sequence[EntrySlot]
) -> int:
    """Put one score at each place, or none, instead of all of an address's history. Returns how much went.

    Only the base and signer of `places` count. The address may be `@DOMAIN`, which has no entries.
    """
    gone, now = 0, time.time()
    for user in sorted(users, key=lambda user: user != policy.username):  # the site's first
        slots = [place._replace(user=user, address=address) for place in places] if score else []
        entries = [] if address.startswith("@") else [Entry(slot, 1, score or 0, now) for slot in slots]
        gone += store.replace(user, address, entries)
        if score and policy.model == "reputation":
            wheres = [slot.place if slot.signer or slot.base != NO_NETWORK else _ANYWHERE for slot in slots]
            store.merge([Record(record_key(user, address, ORDER + w), 1.0, score, now) for w in wheres])
            if address != (untagged := mailbox(address, "+")):  # so that `show` and `forget` find it
                store.merge([Record(record_key(user, untagged, NEWSLETTER + address), 0.0, 0.0, now)])
        if not (entries and policy.per_recipient and score):
            continue
        site = _reach_key(policy.username, address)
        if score > 0 if user == policy.username else store.find_records([site]):
            store.merge([Record(_reach_key(user, address), 1.0, score, now)])
    return gone


def _ordered_key(slot: EntrySlot) -> RecordKey:
    return record_key(slot.user, slot.address, f"ordered:{slot.place}")


def _reach_key(user: str, address: str) -> RecordKey:
    """In the site's list: the block is for everyone. In a recipient's: they have a later order of their own."""
    return record_key(user, address, "order")

"""What an admin has ordered for a sender, with `welcome`, `block` or `learn`.

An order is a score of 100 either way in the sender's entry, as in SpamAssassin. Records add what an
entry cannot say: that an order is among its first few scores, and that a block is for every recipient.
"""

import time
from collections.abc import Iterable, Mapping, Sequence

from awl.history import MANUAL_SCORE, Entry, EntrySlot, History, Record, RecordKey, record_key
from awl.key import LOCAL
from awl.policy import Policy
from awl.stores.base import Store


def keys(slot: EntrySlot, policy: Policy) -> list[RecordKey]:
    """The records that bear on a message. With the default settings there are none."""
    wanted = [_ordered_key(slot)] if policy.min_count else []
    if slot.user != policy.username and slot.base != LOCAL:
        wanted += [_reach_key(user, slot.address) for user in (policy.username, slot.user)]
    return wanted


def site_block(slot: EntrySlot, policy: Policy, records: Mapping[RecordKey, Record]) -> History | None:
    """The history that takes the place of a recipient's own while the site blocks the sender."""
    if slot.user == policy.username or not records:
        return None
    site, own = (records.get(_reach_key(user, slot.address)) for user in (policy.username, slot.user))
    return History(1, MANUAL_SCORE) if site and not (own and own.time >= site.time) else None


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

    Only the base and signer of `places` count.
    """
    gone, now = 0, time.time()
    for user in sorted(users, key=lambda user: user != policy.username):  # the site's first
        slots = [place._replace(user=user, address=address) for place in places] if score else []
        gone += store.replace(user, address, [Entry(slot, 1, score or 0, now) for slot in slots])
        if not (score and policy.per_recipient):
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

"""What an admin has ordered for a sender, with `welcome` or `block`.

An order is a score of 100 either way in the sender's entry, as in SpamAssassin. Under `model = awl` later
messages join it, so it wears off, and the admin's report from `learn` is stored the same way.

Under the reputation model it holds until it is removed, and is also a record. It can then be on a `+tag`, an address,
a domain or its subdomains, and for one recipient, one hosted domain or everyone. The narrower order wins: first by
whom it is for, and then by whom it is on. A message has one verdict, so among its recipients the mildest order counts.
order_index.py lists them, with `all_orders`.
"""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from awl.history import MANUAL_SCORE, Entry, EntrySlot, History
from awl.key import LOCAL, NO_NETWORK, fold_address, mailbox
from awl.policy import Policy
from awl.reading.domains import domain_of
from awl.records import NEWSLETTER, ORDER, Record, RecordKey, record_key
from awl.stores.base import Snapshot, Store
from awl.stores.errors import StoreError
from awl.verdict import Authentication, Sender

ANYWHERE, INDEX = "anywhere", "!orders@site"
FOR = "to="
"""Starts the name of the list that holds the orders for a recipient, or for `@DOMAIN`."""
_DEEPEST = 8  # labels of a domain whose subdomains are ordered; a sender can write any number
_Records = Mapping[RecordKey, Record]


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
        reach = Record(_reach_key(user, slot.address), 1.0, entries[0].total, entries[0].used or 0.0)
        with suppress(StoreError):  # SpamAssassin's login can store no record
            if (old := store.find_records([reach.key]).get(reach.key)) is None or old.time < reach.time:
                store.merge([reach])


def site_block(slot: EntrySlot, policy: Policy, records: Mapping[RecordKey, Record]) -> History | None:
    """The history that takes the place of a recipient's own while the site blocks the sender."""
    if slot.user == policy.username or not records:
        return None
    site, own = (records.get(_reach_key(user, slot.address)) for user in (policy.username, slot.user))
    return History(1, MANUAL_SCORE) if site and not (own and own.time >= site.time) else None


class Ruling(NamedTuple):
    """The order that holds for a message."""

    score: float = 0.0
    """100 for a block, -100 for a welcome, and 0 if there is none."""
    time: float = 0.0


class OrderKeys:
    """Where the reputation model's orders on a sender may be."""

    def __init__(self, sender: Sender, policy: Policy) -> None:
        """Lists and forwarders break DMARC, so for mail that fails it, the network is the one that connected."""
        self._sender, self._policy, slot = sender, policy, sender.slot
        self._failed = sender.authentication is Authentication.FAIL
        self._places = (f"ip={sender.via}" if self._failed and sender.via and not slot.signer else slot.place, ANYWHERE)
        labels = domain_of(slot.address).split(".")
        parents = ["@." + ".".join(labels[-depth:]) for depth in range(min(len(labels) - 1, _DEEPEST), 0, -1)]
        self._on_address = list(dict.fromkeys((slot.address, mailbox(slot.address, "+"))))
        self._on_domains = [f"@{domain_of(slot.address)}", *parents]
        lists = list(dict.fromkeys([slot.user, policy.username]))
        self._everyones = self._groups(lists, self._on_address), self._groups(lists, self._on_domains)
        self.reads = [key for groups in self._everyones for group in groups for key in group] + keys(slot, policy)

    def ruling(self, found: Snapshot, recipients: Sequence[str], find: Callable[[list[RecordKey]], _Records]) -> Ruling:
        """`found` has `reads`, and `marks_of` each recipient. `find` is called if a recipient has any orders."""
        history = site_block(self._sender.slot, self._policy, found.records) or History.of(found.entries)
        in_entry = history.total / history.messages if is_bare_order(history) else 0.0  # an earlier release's
        on_address, on_domains = (self._first(groups, found.records) for groups in self._everyones)
        everyones = on_address or (Ruling(in_entry) if in_entry > 0 or (in_entry and not self._failed) else on_domains)

        owners, groups = [*self._on_address, *self._on_domains], []
        for marks in (marks_of(recipient, self._policy) for recipient in recipients):
            groups.append([one for key in marks if key in found.records for one in self._groups([key.user], owners)])
        if not any(groups):
            return everyones or Ruling()
        records = find([key for own in groups for group in own for key in group])
        return min(self._first(own, records) or everyones or Ruling() for own in groups)

    def _groups(self, lists: Sequence[str], owners: Sequence[str]) -> list[list[RecordKey]]:
        """One for each owner."""
        return [[record_key(u, owner, ORDER + where) for u in lists for where in self._places] for owner in owners]

    def _first(self, groups: list[list[RecordKey]], records: _Records) -> Ruling | None:
        """The latest order in the first group that has one."""
        for group in groups:
            if given := [records[key] for key in group if key in records and self._holds(records[key])]:
                latest = max(given, key=lambda order: order.time)
                return Ruling(latest.total, latest.time)
        return None

    def _holds(self, order: Record) -> bool:
        """Unless it is tied down, a block spares the site's own mail, and a welcome does not cover a DMARC failure."""
        if order.key.name != ORDER + ANYWHERE:
            return True
        return self._sender.slot.base != LOCAL if order.total > 0 else not self._failed


def list_for(to: str, policy: Policy) -> str:
    """The list of the orders for a recipient, whatever its tag, or for `@DOMAIN`."""
    return FOR + mailbox(fold_address(to), policy.recipient_delimiter + "+")


def marks_of(recipient: str, policy: Policy) -> list[RecordKey]:
    """The records which say that there are orders for a recipient, and for their domain."""
    return [_mark(list_for(to, policy)) for to in (recipient, f"@{domain_of(recipient)}")]


def _mark(user: str) -> RecordKey:
    return record_key(user, INDEX, f"{ORDER}any")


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

    Only the base and signer of `places` count. An order on a domain, or in a list of `list_for`, has no entries.
    """
    gone, now = 0, time.time()
    for user in sorted(users, key=lambda user: user != policy.username):  # the site's first
        slots = [place._replace(user=user, address=address) for place in places] if score else []
        entries = (
            []
            if address.startswith("@") or user.startswith(FOR)
            else [Entry(slot, 1, score or 0, now) for slot in slots]
        )
        gone += store.replace(user, address, entries)
        if score and policy.model == "reputation":
            marks = [Record(_mark(user), 1.0, 0.0, now)] if user.startswith(FOR) else []
            store.merge([*marks, *(Record(order_key(slot), 1.0, score, now) for slot in slots)])
            if address != (untagged := mailbox(address, "+")):  # so that `show` and `forget` find it
                store.merge([Record(record_key(user, untagged, NEWSLETTER + address), 0.0, 0.0, now)])
        if not (entries and policy.per_recipient and score):
            continue
        site = _reach_key(policy.username, address)
        if score > 0 if user == policy.username else store.find_records([site]):
            store.merge([Record(_reach_key(user, address), 1.0, score, now)])
    return gone


def order_key(slot: EntrySlot) -> RecordKey:
    return record_key(
        slot.user, slot.address, ORDER + (slot.place if slot.signer or slot.base != NO_NETWORK else ANYWHERE)
    )


def _ordered_key(slot: EntrySlot) -> RecordKey:
    return record_key(slot.user, slot.address, f"ordered:{slot.place}")


def _reach_key(user: str, address: str) -> RecordKey:
    """In the site's list: the block is for everyone. In a recipient's: they have a later order of their own."""
    return record_key(user, address, "order")

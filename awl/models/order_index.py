"""An index of the admin's orders, so that they can be listed without a walk of the whole store.

Under the owner `!orders@site`, the names `order:DIGEST:N:TEXT` spell out where each order is. The order itself is
the truth, so an entry whose order has gone does no harm. `order:indexed` says that one walk has added the orders of
earlier releases.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from awl.history import Entry, EntrySlot, History
from awl.key import NO_NETWORK
from awl.models.orders import ANYWHERE, FOR, INDEX, is_bare_order, order_key
from awl.policy import Policy
from awl.records import ORDER, Record, RecordKey, digest, record_key, unescape
from awl.stores.base import Store

_PART = 90


class Order(NamedTuple):
    sender: str
    is_block: bool
    to: str
    """A recipient, `@DOMAIN`, or another list's name. Empty for everyone."""
    tie: str
    """The network or signer for which it holds, if it is tied to one."""
    time: float


def all_orders(store: Store, policy: Policy) -> Iterator[Order]:
    """Under `model = awl`, an order is listed until the sender's next message joins it."""
    places = list(_places(store, policy) if _is_complete(store, policy) else _walked(store))
    found = store.find_records(places)
    for key in places:
        where, sender = unescape(key.name.removeprefix(ORDER)), unescape(key.owner)
        if record := found.get(key):
            score, when = record.total, record.time
        elif entry := _entry_with(store, key.user, sender, where):
            score, when = entry.total, entry.used or 0.0
        else:
            continue
        to = "" if key.user == _key(policy, "").user else unescape(key.user).removeprefix(FOR)
        yield Order(sender, score > 0, to, "" if where == ANYWHERE else where, when)


def update_index(store: Store, policy: Policy, given: Iterable[RecordKey] = (), walk: bool = False) -> None:
    """Add the orders just given, and drop those that have gone. With `walk`, find those of other releases too."""
    if not store.can_walk:
        return
    indexed, now = _places(store, policy), time.time()
    known = {*indexed, *given, *(_walked(store) if walk or not _is_complete(store, policy) else ())}
    found = store.find_records(list(known))
    standing = {
        key
        for key in known
        if key in found or _entry_with(store, key.user, unescape(key.owner), key.name.removeprefix(ORDER))
    }
    new = [_key(policy, "indexed")]
    for key in standing - indexed.keys():
        text = "|".join((key.owner, key.name.removeprefix(ORDER), key.user))
        starts = enumerate(range(0, len(text), _PART))
        new += [_key(policy, f"{digest(text)[:12]}:{number}:{text[at : at + _PART]}") for number, at in starts]
    store.merge([Record(key, 1.0, 0.0, now) for key in new])
    store.discard([part for key in indexed.keys() - standing for part in indexed[key]], if_unchanged=False)


def _key(policy: Policy, name: str) -> RecordKey:
    return record_key(policy.username, INDEX, ORDER + name)


def _is_complete(store: Store, policy: Policy) -> bool:
    return bool(store.find_records([_key(policy, "indexed")]))


def _places(store: Store, policy: Policy) -> dict[RecordKey, list[Record]]:
    """The key of each order's record, and the records that spell it."""
    entries = defaultdict(list)
    for record in sorted(store.records(_key(policy, "")[:2])):
        if record.key.name.count(":") >= 3:
            entries[record.key.name.split(":")[1]].append(record)
    places = {}
    for parts in entries.values():
        owner, where, user = (*"".join(part.key.name.split(":", 3)[3] for part in parts).split("|", 2), "", "")[:3]
        places[RecordKey(user, owner, ORDER + where)] = parts
    return places


def _walked(store: Store) -> set[RecordKey]:
    found = {order_key(entry.slot) for entry in store.entries(dated=False) if is_bare_order(History.of([entry]))}
    return found | {one.key for one in store.records() if one.key.name.startswith(ORDER) and one.key.owner != INDEX}


def _entry_with(store: Store, user: str, sender: str, where: str) -> Entry | None:
    """Releases before 1.2, and `model = awl`, keep an order in an entry alone."""
    kind, _, value = where.partition("=")
    slot = EntrySlot(user, sender, value if kind == "ip" else NO_NETWORK, value if kind == "signer" else "")
    entries = store.find(slot)
    return entries[0] if is_bare_order(History.of(entries)) else None

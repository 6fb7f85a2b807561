"""The records under which the reputation model knows a message. docs/stores.rst has their format.

An identity's record sums its messages' clipped scores. The admin's reports on it are in a second record,
and users' in a third, each counting 1 for spam and -1 for ham.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from awl.history import EntrySlot, RecordKey, make, record_key
from awl.key import network_base
from awl.models.weighing import CLAIMED, CONNECTING, SHAPE, SOURCE
from awl.network import IPAddress, parse_ip
from awl.policy import Policy
from awl.stores.base import Store
from awl.verdict import Sender, Traits

BOUND = "="
"""Starts the note of an address's record once it is known to be from the connecting network that it names."""
OWN = -1


class Identity(NamedTuple):
    name: str
    kind: int
    messages: RecordKey
    reports: RecordKey


@lru_cache(8192)
def _identity(name: str, kind: int, user: str, owner: str, record: str) -> Identity:
    return make(Identity, (name, kind, record_key(user, owner, record), record_key(user, owner, f"reported:{record}")))


@lru_cache(4096)
def _networks(ip: IPAddress) -> tuple[str, str, str]:
    return f"net={network_base(ip, 8, 24)}", network_base(ip, 16, 32), network_base(ip, 24, 56)


def own(sender: Sender) -> Identity:
    return _identity("address", OWN, sender.slot.user, sender.slot.address, f"address:{sender.place}")


def direct(sender: Sender) -> Identity:
    """The same, had the origin itself connected."""
    return own(Sender(sender.slot, sender.origin_ip, sender.signer))


def relayed(sender: Sender) -> list[Identity]:
    """The address with the connecting network alone, for one who posts through a list from changing places."""
    return [_identity("relayed", OWN, *sender.slot[:2], f"via:{sender.via}")] if sender.via else []


def shared(sender: Sender) -> list[Identity]:
    user, traits = sender.slot.user, sender.traits
    found = claimed(sender)
    if sender.hop is not None:
        found += connecting(user, sender.hop, traits.source if traits else "")
        if traits:
            found.append(_identity("hop_name", SHAPE, user, f"name={traits.name}", "name"))
    if traits:
        found += _shapes(user, traits[2:])
    return found


@lru_cache(2048)
def _shapes(user: str, digests: tuple[str, ...]) -> tuple[Identity, ...]:
    shapes = zip(Traits._fields[2:], digests, strict=True)
    return tuple(_identity(name, SHAPE, user, f"{name}={value}", "shape") for name, value in shapes)


@lru_cache(2048)
def connecting(user: str, hop: IPAddress, source: str) -> tuple[Identity, ...]:
    wide, network, subnet = _networks(hop)
    names = {"hop_subnet": subnet, "hop_network": network, SOURCE: source and f"{source}:{network}"}
    return tuple(_identity(name, CONNECTING, user, wide, f"{name}:{value}") for name, value in names.items() if value)


def claimed(sender: Sender) -> list[Identity]:
    """The signer's, and the origin's, which may be forged. The first release had no others."""
    return list(_claimed(sender.slot, sender.origin_ip, sender.signer))


@lru_cache(2048)
def _claimed(slot: EntrySlot, origin: IPAddress | None, signer: str) -> tuple[Identity, ...]:
    user, address, base, _ = slot
    found = [_identity("signer", CONNECTING, user, f"signer={signer}", "signer")] if signer else []
    if origin is not None:
        wide, network, subnet = _networks(origin)
        if not signer:
            found.append(_identity("domain", CLAIMED, user, wide, f"domain:{address.rpartition('@')[2]}:{base}"))
        found.append(_identity("subnet", CLAIMED, user, wide, f"subnet:{subnet}"))
        found.append(_identity("network", CLAIMED, user, wide, f"network:{network}"))
        found.append(_identity("wide", CLAIMED, user, wide, "wide"))
    return tuple(found)


def users_key(identity: Identity, policy: Policy) -> RecordKey:
    """Users agree across their lists, so theirs are in the site's."""
    return _users_key(policy.username, identity.messages)


@lru_cache(4096)
def _users_key(user: str, messages: RecordKey) -> RecordKey:
    return record_key(user, messages.owner, f"users:{messages.name}")


def note(sender: Sender) -> str:
    """The address's record notes the connecting IP, from which `show` finds the sender's other identities."""
    return f"{BOUND}{sender.hop or ''}"


def known_senders(store: Store, user: str, address: str, policy: Policy) -> Iterator[Sender]:
    """The address as each network or signer from which this model knows it."""
    found: dict[str, Sender] = {}
    for record in store.records(record_key(user, address, "")[:2]):
        identity, _, place = record.key.name.removeprefix("reported:").partition(":")
        if identity == "address":
            found[place] = sender_at(user, address, place, policy, parse_ip(record.note.removeprefix(BOUND)))
    return iter(found.values())


def sender_at(user: str, address: str, place: str, policy: Policy, ip: IPAddress | None = None) -> Sender:
    """The opposite of `Sender.place`, with the connecting IP if that is known."""
    kind, _, name = place.partition("=")
    if kind == "signer":
        base = network_base(ip, policy.ipv4_mask_len, policy.ipv6_mask_len)
        return Sender(EntrySlot(user, address, base, name if policy.distinguish_signed else ""), ip, name, ip)
    base, _, via = name.partition(",via=")
    return Sender(EntrySlot(user, address, base), None if via else ip, "", ip, via)

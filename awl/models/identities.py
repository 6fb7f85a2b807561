"""Who the reputation model takes a sender to be.

- Mail that its From domain vouches for is one sender on every network. Other mail is a sender for each network
  that it comes from, and mail that fails DMARC is kept apart from both.
- A `+tag` makes no difference.
- An address's newsletters are not its other mail, and each author on a list that rewrites From is a sender.
- A newsletter whose List-Id belongs to its From domain is one sender, whatever its address.
"""

from collections.abc import Iterator

from awl.history import EntrySlot
from awl.key import mailbox, network_base
from awl.network import IPAddress, parse_ip
from awl.policy import Policy
from awl.reading.domains import domain_of, registered_domain, same_owner
from awl.records import HISTORY, NEWSLETTER, SEEN, Identity, RecordKey, record_key, unescape
from awl.stores.base import Store
from awl.verdict import Authentication, Sender, Stream, StreamKind

_PROVEN, _FAILED = "proven", "failed"
UNPROVEN = "unproven"
"""Marks the identity for reports on unproven mail in the name of an address that has been proven."""


def identity(sender: Sender) -> Identity:
    if sender.authentication is Authentication.PASS:
        return _at(sender, _PROVEN)
    unproven = _at(sender, sender.network)
    return unproven.marked(_FAILED) if sender.authentication is Authentication.FAIL else unproven


def earlier_identities(sender: Sender, own: Identity) -> list[Identity]:
    """The same sender before its domain vouched for it, and as releases before 1.2 knew it."""
    if sender.authentication is Authentication.FAIL:
        return []
    earlier = (_at(sender, sender.network), Identity(sender.slot.address, sender.place))
    return [one for one in dict.fromkeys(earlier) if one != own]


def _at(sender: Sender, place: str) -> Identity:
    address, (kind, name, _) = mailbox(sender.slot.address, "+"), sender.stream
    if kind is StreamKind.NEWSLETTER and same_owner(name, domain := domain_of(address)):
        return Identity(f"list={name}@{registered_domain(domain)}", place)
    return Identity(address, place if kind is StreamKind.PERSONAL else f"{place},{kind.value}={name}")


def reported_as(sender: Sender, own: Identity) -> list[Identity]:
    """Those under which reports on a sender's judged mail may be kept, other than disputes."""
    doubtful = [own.marked(UNPROVEN)] if sender.authentication is Authentication.NONE else []
    return [own, *earlier_identities(sender, own), *doubtful]


def receipt_key(sender: Sender, message: str) -> RecordKey:
    """A forgery has its own, so that it cannot keep the real message from being counted."""
    name = SEEN + message + ":failed" * (sender.authentication is Authentication.FAIL)
    return record_key(sender.slot.user, mailbox(sender.slot.address, "+"), name)


def owners_of(store: Store, user: str, address: str) -> list[str]:
    """All under which an address's mail is known: as written, without its tag, and its newsletters."""
    untagged = mailbox(address, "+")
    names = (record.key.name for record in store.records(record_key(user, untagged, "")[:2]))
    newsletters = [name.removeprefix(NEWSLETTER) for name in names if name.startswith(NEWSLETTER)]
    return list(dict.fromkeys([address, untagged, *newsletters]))


def known_senders(store: Store, user: str, address: str, policy: Policy) -> Iterator[Sender]:
    """Each sender that the address is known as."""
    found: dict[Identity, Sender] = {}
    for owner in owners_of(store, user, address):
        for record in store.records(record_key(user, owner, "")[:2]):
            name = record.key.name.removeprefix("reported:")
            if name.startswith(HISTORY):
                known = Identity(owner, unescape(name.removeprefix(HISTORY)))
                found[known] = sender_for(known, user, address, policy, parse_ip(record.note.lstrip("=")))
    return iter(found.values())


def sender_for(known: Identity, user: str, address: str, policy: Policy, ip: IPAddress | None = None) -> Sender:
    """The opposite of `identity`, with the client's IP if that is known."""
    parts = dict(part.partition("=")[::2] for part in known.place.split(","))
    stream = Stream()
    for kind in (StreamKind.NEWSLETTER, StreamKind.AUTHOR):
        stream = Stream(kind, parts[kind.value]) if kind.value in parts else stream
    if known.owner.startswith("list=") and known.owner != address:
        stream = Stream(StreamKind.NEWSLETTER, known.owner.removeprefix("list=").rpartition("@")[0])
    signer, via = parts.get("signer", ""), parts.get("via", "")
    base = parts.get("ip") or network_base(ip, policy.ipv4_mask_len, policy.ipv6_mask_len)
    proven = _PROVEN in parts or same_owner(signer, domain_of(address))
    authentication = Authentication.FAIL if _FAILED in parts else Authentication.PASS if proven else Authentication.NONE
    slot = EntrySlot(user, address, base, signer if policy.distinguish_signed else "")
    return Sender(slot, None if via else ip, signer, ip, via, authentication=authentication, stream=stream)

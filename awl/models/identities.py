"""Who the reputation model takes a sender to be.

- Mail that its From domain vouches for is one sender on every network. Other mail is a sender for each network
  that it comes from, and mail that fails DMARC is kept apart from both.
- A `+tag` makes no difference.
- An address's newsletters are not its other mail, and each author on a list that rewrites From is a sender.
- A newsletter whose List-Id belongs to its From domain is one sender, whatever its address.
- Where a tag or an address is passed over like that, several shops or authors may be behind it. So each name in
  From then has a history of its own.
"""

from collections.abc import Iterator

from awl.history import EntrySlot
from awl.key import mailbox, network_base
from awl.network import IPAddress, ip_text, parse_ip
from awl.policy import Policy
from awl.reading.domains import domain_of, registered_domain, same_owner
from awl.records import HISTORY, LEARNED, NEWSLETTER, OUR_NOTE, SEEN, Identity, Record, RecordKey, record_key, unescape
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


def is_pooled(sender: Sender) -> bool:
    """Whether it is a newsletter that is known by its List-Id, whatever its address."""
    return sender.stream.kind is StreamKind.NEWSLETTER and same_owner(sender.stream.id, domain_of(sender.slot.address))


def is_shared(sender: Sender) -> bool:
    """Whether others may write as the same identity, so that the name tells them apart."""
    return bool(sender.name) and (sender.slot.address != mailbox(sender.slot.address, "+") or is_pooled(sender))


def own_history(sender: Sender) -> Identity:
    return _named(identity(sender), sender)


def earlier_histories(sender: Sender) -> list[Identity]:
    """Those that the sender may inherit. A list's is no author's."""
    if sender.stream.kind is StreamKind.AUTHOR:
        return []
    earlier = earlier_identities(sender, identity(sender))
    return list(dict.fromkeys([*(_named(one, sender) for one in earlier), *earlier]))


def history_note(sender: Sender) -> str:
    """It has 45 characters at most."""
    return f"{OUR_NOTE}{ip_text(sender.hop)}/{sender.name[:3]}"


def is_lent_to(history: Record | None, sender: Sender) -> bool:
    """One of several behind an address has its history only under the same name. Earlier releases noted no name."""
    if history is None or not is_shared(sender):
        return history is not None
    _, has_name, name = history.note.partition("/")
    return not has_name or name == sender.name[:3]


def _named(whole: Identity, sender: Sender) -> Identity:
    return whole.marked(f"name={sender.name}") if is_shared(sender) else whole


def _at(sender: Sender, place: str) -> Identity:
    address, (kind, name, _) = mailbox(sender.slot.address, "+"), sender.stream
    if is_pooled(sender):
        return Identity(f"list={name}@{registered_domain(domain_of(address))}", place)
    return Identity(address, place if kind is StreamKind.PERSONAL else f"{place},{kind.value}={name}")


def reported_as(sender: Sender, own: Identity) -> list[Identity]:
    """Those under which reports on a sender's judged mail may be kept."""
    doubtful = [own.marked(UNPROVEN)] if sender.authentication is Authentication.NONE else []
    return [own, *earlier_identities(sender, own), *doubtful]


def receipt_key(sender: Sender, message: str) -> RecordKey:
    """A forgery has its own, so that it cannot keep the real message from being counted."""
    name = SEEN + message + ":failed" * (sender.authentication is Authentication.FAIL)
    return record_key(sender.slot.user, mailbox(sender.slot.address, "+"), name)


def learned_key(sender: Sender, message: str, person: str = "") -> RecordKey:
    """Of the mark that a warm start leaves: for the site, or for one user."""
    key = receipt_key(sender, message)
    return key._replace(name=f"{LEARNED}{key.name.removeprefix(SEEN)}:{person}")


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
                ip = parse_ip(record.note.lstrip("=").partition("/")[0])
                found[known] = sender_for(known, user, address, policy, ip)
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
    name = parts.get("name", "")
    if name and address == mailbox(address, "+") and not known.owner.startswith("list="):
        address = "+tag@".join(address.rsplit("@", 1))  # any tag leads to that name's history
    slot = EntrySlot(user, address, base, signer if policy.distinguish_signed else "")
    return Sender(slot, None if via else ip, signer, ip, via, None, authentication, stream, name)

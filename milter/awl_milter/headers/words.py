"""The plain words that the status header and `show` have in common."""

from awl.key import LOCAL, NO_NETWORK
from awl.models.identities import identity
from awl.verdict import Authentication, Reports, Sender, StreamKind, TraitEvidence
from awl_milter.text.strings import points


def sender_words(sender: Sender) -> str:
    """Who the reputation model takes the sender to be, and why."""
    owner, (kind, list_id, author) = identity(sender).owner, sender.stream
    address = owner if len(owner) <= 80 else f"{owner[:77]}..."
    if kind is StreamKind.AUTHOR:
        who = f"{author or 'one author'} on the list {address}"
    elif kind is StreamKind.NEWSLETTER:
        who = f"the newsletter {list_id}" if list_id else "the newsletters"
        who += "" if owner.startswith("list=") else f" of {address}"
    else:
        who = address
    if sender.slot.base == LOCAL:
        return f"{who}, from this site"
    if sender.authentication is Authentication.PASS:
        return f"{who}, proven by its domain, on any network"
    if sender.authentication is Authentication.FAIL:
        return f"not {who}, since DMARC failed"
    network = "any new network" if sender.slot.base == NO_NETWORK else sender.slot.base
    return f"{who}, unproven, so only from {network}" + (f" by way of {sender.via}" if sender.via else "")


def evidence_words(trait: TraitEvidence) -> str:
    return f"{trait.words}: in {_percent(trait.in_spam)} of spam, {_percent(trait.in_good_mail)} of good mail"


def _percent(part: float) -> str:
    return f"{part:.1%}" if 0 < part < 0.01 else f"{part:.0%}"


def reports_comment(users: Reports, reader: str) -> str:
    own = f"{reader} own; " if users.own else ""
    network = f"; on its network: {points(users.network)} points" if round(users.network, 3) else ""
    return f"({own}users: {users.spam:.2f} spam, {users.ham:.2f} ham{network})"

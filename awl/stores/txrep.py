"""SpamAssassin's TxRep keeps its data in AWL's formats, with another meaning.

Beside `address|ip=base` it has `address|ip=none` for every sender, which AWL would move to the next
message's network, deleting the rest. It also has entries for domains, IPs, HELO names and messages.
"""

from collections.abc import Callable, Iterable, Iterator

from awl.history import MANUAL_SCORE, Entry, EntrySlot
from awl.key import NO_NETWORK, TXREP_MESSAGE
from awl.network import parse_ip
from awl.stores.base import Store

_OUTGOING = "WELCOMELIST_OUT", "WHITELIST_OUT"


def holds_txrep(store: Store) -> bool:
    """By its entries for messages and IPs: a fifth or more of TxRep's, and none that we would make."""
    sample = store.sample(400)
    signs = sum(
        slot.base == NO_NETWORK and (slot.address.endswith(TXREP_MESSAGE) or parse_ip(slot.address) is not None)
        for slot in sample
    )
    return signs > len(sample) / 20


def senders_history(walk: Callable[[], Iterable[Entry]], keep_signers: bool) -> Iterator[Entry]:
    """What AWL would hold of the same mail.

    An address's `ip=none` entries repeat those with a network. They are kept, as one, only if it has no
    other (TxRep stores no network for mail that passed SPF or DKIM), or if they come from an admin.
    """
    placed: set[tuple[str, str]] = set()
    for entry in filter(_is_a_senders, walk()):
        if entry.slot.base != NO_NETWORK:
            placed.add(entry.slot[:2])
            yield entry._replace(slot=entry.slot._replace(signer=""))
    unplaced: dict[EntrySlot, Entry] = {}
    for entry in filter(_is_a_senders, walk()):
        user, address, base, signer = entry.slot
        if base != NO_NETWORK:
            continue
        if keep_signers and "." in signer and not signer.startswith("spf-"):
            yield entry
        elif (user, address) not in placed or abs(entry.total / entry.messages) >= MANUAL_SCORE / 2:
            slot = EntrySlot(user, address, base)
            _, messages, total, *_ = unplaced.get(slot, Entry(slot, 0, 0.0))
            unplaced[slot] = Entry(slot, messages + entry.messages, total + entry.total, entry.used)
    yield from unplaced.values()


def _is_a_senders(entry: Entry) -> bool:
    _, address, base, signer = entry.slot
    is_other = address.endswith(TXREP_MESSAGE) or base in _OUTGOING or signer.lower() == "helo"
    return "@" in address and not is_other and not entry.damage

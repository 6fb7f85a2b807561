"""What a list holds on a sender, and what that would do. Nothing is written."""

import time
from itertools import product

from awl.history import Entry, EntrySlot
from awl.judge import Scorer
from awl.key import NO_NETWORK, spellings
from awl.message import Headers
from awl.models import orders
from awl.models.reputation import known_senders
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.stores.base import Store
from awl.stores.overlay import OverlayStore
from awl.verdict import Sender, Verdict
from awl_milter.admin.lists import sound


def look_up(store: Store, policy: Policy, users: list[str], address: str) -> tuple[list[Entry], list[Sender], bool]:
    """The address's entries, each way in which it is known, and whether the site blocks it for everyone."""
    entries: list[Entry] = []
    learned: list[Sender] = []
    for owner in product(users, spellings(address)):
        entries += sound(store.entries(owner))
        learned += known_senders(store, *owner, policy) if policy.model == "reputation" else ()
    others = {entry.slot for entry in entries} - {sender.slot for sender in learned}
    senders = [*(Sender(slot, None, slot.signer) for slot in sorted(others)), *learned]
    anywhere = EntrySlot(users[0], address, NO_NETWORK)
    blocked = bool(orders.site_block(anywhere, policy, store.find_records(orders.keys(anywhere, policy))))
    return entries, senders or [Sender(anywhere)] * blocked, blocked


def try_score(store: Store, policy: Policy, sender: Sender, score: float) -> Verdict:
    facts = Facts(score, None, sender, sender.origin_ip, time.time(), Headers())
    return Scorer(policy).decide(facts, OverlayStore(store))

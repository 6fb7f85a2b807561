"""What a list holds on a sender, and what that would do. Nothing is written."""

import time
from itertools import product
from typing import NamedTuple

from awl.history import Entry, EntrySlot, unescape
from awl.judge import Scorer
from awl.key import NO_NETWORK, spellings
from awl.message import Headers
from awl.models import orders, reports
from awl.models.identities import known_senders, sender_at
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.stores.base import Store
from awl.stores.overlay import OverlayStore
from awl.verdict import Sender, Verdict
from awl_milter.admin.lists import sound


class Known(NamedTuple):
    entries: list[Entry]
    votes: list[reports.Vote]
    senders: list[Sender]
    """Each way in which the address is known."""
    blocked: bool
    """The site blocks it for every recipient."""


def look_up(store: Store, policy: Policy, users: list[str], address: str) -> Known:
    entries: list[Entry] = []
    learned: list[Sender] = []
    for owner in product(users, spellings(address)):
        entries += sound(store.entries(owner))
        learned += known_senders(store, *owner, policy) if policy.model == "reputation" else ()
    votes = [vote for name in spellings(address) for vote in reports.votes(store, (policy.username, name))]
    others = {Sender(entry.slot, None, entry.slot.signer) for entry in entries}
    others |= {sender_at(users[0], unescape(vote.key.owner), vote.place, policy) for vote in votes}
    places = {(sender.slot[:2], sender.place) for sender in learned}
    senders = [*sorted(one for one in others if (one.slot[:2], one.place) not in places), *learned]
    anywhere = EntrySlot(users[0], address, NO_NETWORK)
    blocked = bool(orders.site_block(anywhere, policy, store.find_records(orders.keys(anywhere, policy))))
    return Known(entries, sorted(votes, key=lambda vote: vote.time), senders or [Sender(anywhere)] * blocked, blocked)


def try_score(store: Store, policy: Policy, sender: Sender, score: float, recipient: str | None) -> Verdict:
    facts = Facts(score, None, sender, sender.origin_ip, time.time(), Headers(), required=float(policy.score.required))
    return Scorer(policy).decide(facts._replace(recipients=[recipient] if recipient else []), OverlayStore(store))

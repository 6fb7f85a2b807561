"""What a list holds on a sender, and what that would do. Nothing is written."""

import time
from itertools import product
from typing import NamedTuple

from awl.history import DAY, Entry, EntrySlot
from awl.judge import Scorer
from awl.key import NO_NETWORK, mailbox, spellings
from awl.message import Headers
from awl.models import orders, reports
from awl.models.identities import identity, known_senders, owners_of, sender_for
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.records import ORDER, Identity, Record, fade, record_key, unescape
from awl.stores.base import Store
from awl.stores.overlay import OverlayStore
from awl.verdict import Sender, Skip, Verdict
from awl_milter.admin.lists import sound
from awl_milter.headers.delivered import as_judged, read_status
from awl_milter.terminal import with_progress


class Known(NamedTuple):
    entries: list[Entry]
    votes: list[reports.Vote]
    senders: list[Sender]
    """Each way in which the address is known."""
    blocked: bool
    """The site blocks it for every recipient."""


class Member(NamedTuple):
    address: str
    place: str
    weight: float
    total: float
    used: float | None


def look_up(store: Store, policy: Policy, users: list[str], address: str) -> Known:
    entries: list[Entry] = []
    learned: list[Sender] = []
    for owner in product(users, spellings(address)):
        entries += sound(store.entries(owner))
        learned += known_senders(store, *owner, policy) if policy.model == "reputation" else ()
    owners = [owner for name in spellings(address) for owner in owners_of(store, users[0], name)]
    votes = [vote for owner in owners for vote in reports.votes(store, (policy.username, owner)) if vote.stands]
    others = {Sender(entry.slot, None, entry.slot.signer) for entry in entries}
    for vote in votes:
        name = unescape(vote.key.owner)
        written = address if name.startswith("list=") else name
        others.add(sender_for(Identity(name, vote.place), users[0], written, policy))
    known = {(sender.slot.user, identity(sender)) for sender in learned}
    senders = [*sorted(one for one in others if (one.slot.user, identity(one)) not in known), *learned]
    anywhere = EntrySlot(users[0], address, NO_NETWORK)
    orders.adopt_early_block(trial := OverlayStore(store), anywhere, policy)
    blocked = bool(orders.site_block(anywhere, policy, trial.find_records(orders.keys(anywhere, policy))))
    return Known(entries, sorted(votes, key=lambda vote: vote.time), senders or [Sender(anywhere)] * blocked, blocked)


def orders_on(store: Store, users: list[str], address: str) -> list[Record]:
    """The reputation model's, on an address and on its domain."""
    names = dict.fromkeys([mailbox(address, "+"), f"@{address.rpartition('@')[2]}"])
    owners = [record_key(user, name, "")[:2] for user, name in product(users, names)]
    return [record for owner in owners for record in store.records(owner) if record.key.name.startswith(ORDER)]


def in_domain(store: Store, policy: Policy, users: list[str], domain: str) -> list[Member]:
    """Each way in which an address of the domain is known. This walks the whole store."""
    ends = tuple(name.removeprefix("x") for name in spellings(f"x@{domain}"))
    found = [
        Member(entry.slot.address, entry.slot.place, entry.messages, entry.total, entry.used)
        for entry in sound(with_progress(store.entries(), "entries"))
        if entry.slot.address.endswith(ends) and entry.slot.user in users
    ]
    lists, now = {record_key(user, "", "").user for user in users}, time.time()
    for record in with_progress(store.records(), "records") if policy.model == "reputation" else ():
        kind, _, place = record.key.name.partition(":")
        if kind == "address" and record.key.user in lists and (address := unescape(record.key.owner)).endswith(ends):
            kept = fade(now - record.time, policy.half_life_days * DAY)
            if record.weight * kept > 0:
                found.append(Member(address, place, record.weight * kept, record.total * kept, record.time))
    return sorted(found, key=lambda member: member[:2])


def then_and_now(store: Store, policy: Policy, facts: Facts, recipient: str | None) -> tuple[Verdict | None, Verdict]:
    """The verdict that a delivered message was given, and the one that it would get if it came again."""
    then, facts = read_status(facts.headers), as_judged(facts, policy)
    if then and facts.sender and then.score is not None and then.skipped in (None, Skip.STORE_ERROR):
        # The scanner's headers may have been rewritten since.
        required = then.required if policy.score.is_auto else float(policy.score.required)
        facts = facts._replace(score=then.score, skipped=None, fixed_verdict=None, required=required)
    if recipient:
        facts = facts._replace(recipients=[recipient])
    return then, Scorer(policy).decide(facts, OverlayStore(store))


def try_score(store: Store, policy: Policy, sender: Sender, score: float, recipient: str | None) -> Verdict:
    required = float(policy.score.required)
    facts = Facts(score, None, sender, sender.origin_ip, time.time(), Headers(), required=required)
    facts = facts._replace(usual_threshold=required, authentication=sender.authentication)
    return Scorer(policy).decide(facts._replace(recipients=[recipient] if recipient else []), OverlayStore(store))

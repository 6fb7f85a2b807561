from __future__ import annotations

import time
from contextlib import closing
from itertools import product

import click

from awl.history import Entry, EntrySlot
from awl.judge import Scorer
from awl.key import NO_NETWORK, spellings
from awl.message import Headers
from awl.models import orders
from awl.models.reputation import known_senders
from awl.reading.facts import Facts
from awl.stores.base import Store
from awl.stores.overlay import OverlayStore
from awl.verdict import Sender
from awl_milter.commands.common import (
    address_argument,
    config_option,
    list_names,
    network_argument,
    open_for_command,
    signer_argument,
    sound,
    user_option,
)
from awl_milter.settings.declared import Config
from awl_milter.text.strings import points
from awl_milter.text.terminal import say


@click.command()
@config_option
@user_option
@click.option("--score", type=float, metavar="POINTS", help="The score to try (default: the threshold).")
@click.option("--ip", metavar="ADDRESS", help="Try a message from this origin, and not from each known one.")
@click.option("--signer", metavar="DOMAIN", help="Try a message with this signer.")
@click.argument("address")
def show(
    config: Config, user: str | None, score: float | None, ip: str | None, signer: str | None, address: str
) -> None:
    """Show a sender's entries and their effect.

    It lists what the store holds on ADDRESS, then what that would do to a score. It teaches the
    store nothing.
    """
    policy = config.policy
    score = policy.score.required if score is None else score
    if not abs(score) <= policy.score.limit:
        raise click.UsageError(f"A score beyond {policy.score.limit:g} either way is an override, and is left alone.")
    users, address, signer = list_names(config, user), address_argument(address), signer_argument(signer)
    if signer and not policy.uses_signers:
        raise click.UsageError("--signer needs distinguish_signed or model = reputation; the milter ignores signers.")
    origin, base = network_argument(ip, policy)[:2] if ip else (None, NO_NETWORK)
    senders: list[Sender] = []
    with closing(open_for_command(config.store)) as store:
        for owner in product(users, spellings(address)):
            entries = list(sound(store.entries(owner)))
            for entry in entries:
                say(_describe(entry))
            known = {entry.slot: Sender(entry.slot, None, entry.slot.signer) for entry in entries}
            learned = list(known_senders(store, *owner, policy)) if policy.model == "reputation" else []
            for sender in learned:
                known.pop(sender.slot, None)
            senders += [*known.values(), *learned]
        anywhere = EntrySlot(users[0], address, NO_NETWORK)
        if orders.site_block(anywhere, policy, store.find_records(orders.keys(anywhere, policy))):
            say(f"{address} is blocked for every recipient.")
            senders = senders or [Sender(anywhere)]
        if ip or signer:
            owners = dict.fromkeys(sender.slot[:2] for sender in senders) or [anywhere[:2]]
            senders = [
                Sender(EntrySlot(*o, base, signer if policy.distinguish_signed else ""), origin, signer) for o in owners
            ]
        if not senders:
            say(f"{address} has no entries in the list {users[0]}.")
        for sender in senders:
            _try(sender, score, Scorer(policy), store)


def _describe(entry: Entry) -> str:
    slot = entry.slot
    used = "unknown" if entry.used is None else time.strftime("%Y-%m-%d", time.localtime(entry.used))
    return (
        f"{slot.key}{slot.signer and f' signer={slot.signer}'} count={entry.messages} "
        f"total={points(entry.total)} mean={points(entry.total / entry.messages)} last-used={used}"
    )


def _try(sender: Sender, score: float, scorer: Scorer, store: Store) -> None:
    verdict = scorer.decide(Facts(score, None, sender, sender.origin_ip, time.time(), Headers()), OverlayStore(store))
    base = sender.slot.base
    where = "from any new network" if base == NO_NETWORK else f"from {sender.origin_ip or base}"
    how = f"signed by {sender.signer}" if sender.signer else where
    say(f"A score of {points(score)} {how} would become {points(verdict.adjusted or 0)}.")
    for identity, weight, mean, delta in verdict.influences or ():
        say(f"  {identity:<8} {points(delta):>7}  (weight {weight:.2f}, mean {points(mean)})")

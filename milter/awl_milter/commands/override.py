"""`welcome`, `block` and `forget`: replace a sender's history."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import click

from awl.history import MANUAL_SCORE, EntrySlot
from awl.key import NO_NETWORK, fold_address, spellings
from awl.models import orders
from awl.policy import Policy
from awl.reading.sender import parse_addresses
from awl_milter.commands.common import (
    PATH,
    address_argument,
    config_option,
    list_names,
    network_argument,
    open_for_command,
    signer_argument,
    user_option,
)
from awl_milter.errors import CommandError, ConfigError
from awl_milter.headers.status import sender_as_judged
from awl_milter.saved.mail import SavedMail, why_no_sender
from awl_milter.settings.declared import Config
from awl_milter.text.strings import plural
from awl_milter.text.terminal import say, warn

_ADDRESS_HEADERS = ("from", "sender", "reply-to", "to", "cc", "errors-to", "mail-followup-to")


def _common(command: Callable[..., None]) -> click.Command:
    for decorate in (
        click.argument("targets", metavar="ADDRESS|FILE...", nargs=-1, required=True, type=PATH),
        click.option(
            "--all-addresses", is_flag=True, help="From a message, take its recipients and reply addresses too."
        ),
        click.option("--all-users", is_flag=True, help="In every list in the store. This walks the whole store."),
        user_option,
        config_option,
    ):
        command = decorate(command)
    return click.command()(command)


@_common
@click.option(
    "--network", metavar="IP", multiple=True, help="Only for mail from this address's network; may be repeated."
)
@click.option("--signer", metavar="DOMAIN", help="Only for mail with this DKIM signer (needs distinguish_signed).")
@click.option("--as-received", is_flag=True, help="Only for the network or signer that the message came with.")
def welcome(config: Config, network: tuple[str, ...], signer: str | None, **options: Any) -> None:
    """Replace a sender's history by one score of -100.

    Give addresses, or messages whose senders are meant. All their history goes, on every
    network. Unless the score is tied to a network or a signer,
    the first message from that address collects the bonus, even a forged one; under the
    reputation model, every one does.
    """
    if signer and not config.policy.distinguish_signed:
        raise ConfigError("--signer needs distinguish_signed = yes in [awl]; without it the entry is never used")
    if options["as_received"] and (network or signer):
        raise click.UsageError("--as-received takes the place of --network and --signer.")
    bases = [network_argument(text, config.policy).base for text in network] or [NO_NETWORK]
    _override(config, "welcomed", -MANUAL_SCORE, bases=bases, signer=signer_argument(signer), **options)


@_common
def block(config: Config, **options: Any) -> None:
    """Replace a sender's history by one score of +100.

    Give addresses, or messages whose senders are meant. The site's own mail is not affected. With
    per_recipient, a block in the site's list reaches every recipient until forget or welcome lifts it.
    """
    _override(config, "blocked", MANUAL_SCORE, **options)


@_common
def forget(config: Config, **options: Any) -> None:
    """Remove a sender's history.

    Give addresses, or messages whose senders are meant.
    """
    _override(config, "forgot", None, **options)


def _is_file(target: str) -> bool:
    if target == "-":
        return True
    try:
        os.stat(target)
    except OSError as error:
        if "@" in target and "/" not in target and not target.endswith(".eml"):
            return False
        raise ConfigError(f"{target!r} is neither a mail address nor a file to read: {error.strerror}") from None
    return True


def _override(
    config: Config,
    done: str,
    score: float | None,
    *,
    targets: tuple[str, ...],
    user: str | None,
    all_users: bool,
    all_addresses: bool,
    as_received: bool = False,
    bases: Sequence[str] = (NO_NETWORK,),
    signer: str = "",
) -> None:
    if user and all_users:
        raise click.UsageError("Give --user or --all-users, not both.")
    files = [target for target in targets if _is_file(target)]
    if as_received and len(files) < len(targets):
        raise click.UsageError("--as-received needs messages, not addresses.")
    given = {(base, signer) for base in bases}
    places = {address_argument(target): set(given) for target in targets if target not in files}

    failures = 0
    with closing(SavedMail(config)) as saved:
        for source, facts in saved.read(files):
            if facts.sender is None:
                warn(f"{source}: {why_no_sender(facts)}")
                failures += 1
                continue
            slot = sender_as_judged(facts.headers, facts.sender, config.policy).slot
            places.setdefault(slot.address, set()).update([(slot.base, slot.signer)] if as_received else given)
            for name in _ADDRESS_HEADERS if all_addresses else ():
                for value in facts.headers.all(name):
                    for address in parse_addresses(value):
                        places.setdefault(fold_address(address), set(given))
    if places:
        _apply(config, done, score, places, list_names(config, user), all_users)
    if failures or saved.failures:
        raise click.exceptions.Exit(1)


def _apply(
    config: Config,
    done: str,
    score: float | None,
    places: dict[str, set[tuple[str, str]]],
    lists: list[str],
    all_users: bool,
) -> None:
    policy = config.policy
    with closing(open_for_command(config.store, create=score is not None)) as store:
        if not store.holds_signers and any(signer for found in places.values() for _, signer in found):
            raise CommandError(f"{store.name}: the table has no signedby column, so it cannot hold a signer")
        users = set(lists)
        if all_users:
            users |= {entry.slot.user for entry in store.entries(dated=False)}
            users |= {record.key.user for record in store.records()}
        for address, found in places.items():
            slots = [EntrySlot("", "", *place) for place in sorted(found)]
            gone = sum(orders.give(store, policy, users, spelling, score, slots) for spelling in spellings(address))
            ties = [
                f"signed by {by}" if by else f"from {base}" for base, by in sorted(found) if by or base != NO_NETWORK
            ]
            say(" ".join([done, address, *ties, f"({plural(gone, 'entry', 'entries')} removed)"]))
    if score is not None:
        for limit in _limits(policy, score, policy.username in lists and not all_users):
            say(limit)


def _limits(policy: Policy, score: float, site_list_alone: bool) -> Iterator[str]:
    """What keeps the order from having its usual effect."""
    most = policy.max_adjustment
    if not policy.factor:
        yield "With factor = 0 no score moves, so this has no effect."
    elif most is not None and most < (MANUAL_SCORE + policy.score.limit) * policy.factor:
        yield f"max_adjustment limits this: it moves a score by {most:g} points at most."
    if score < 0 and policy.per_recipient and site_list_alone:
        yield "With per_recipient this reaches only mail to several recipients; see --user and --all-users."

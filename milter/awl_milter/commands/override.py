"""`welcome`, `block` and `forget`: replace a sender's history."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import click

from awl.key import NO_NETWORK, fold_address, network_base
from awl.sender import parse_addresses
from awl.stores.entries import MANUAL_SCORE, Entry, Slot
from awl_milter import values
from awl_milter.commands.common import (
    PATH,
    address_argument,
    config_option,
    list_name,
    open_for_command,
    signer_argument,
    user_option,
)
from awl_milter.errors import CommandError, ConfigError
from awl_milter.headers import sender_as_judged
from awl_milter.saved import SavedMail
from awl_milter.settings import Config
from awl_milter.terminal import say, warn
from awl_milter.text import plural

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
@click.option("--network", metavar="IP", help="Only for mail from the network of this address.")
@click.option("--signer", metavar="DOMAIN", help="Only for mail with this DKIM signer (needs distinguish_signed).")
@click.option("--as-received", is_flag=True, help="Only for the network or signer that the message came with.")
def welcome(config: Config, network: str | None, signer: str | None, **options: Any) -> None:
    """Replace a sender's history by one score of -100.

    Give addresses, or messages whose senders are meant. Unless it is tied to a network or a signer,
    the first message from that address collects the bonus, even a forged one; under the
    reputation model, every one does.
    """
    if signer and not config.policy.distinguish_signed:
        raise ConfigError("--signer needs distinguish_signed = yes in [awl]; without it the entry is never used")
    if options["as_received"] and (network or signer):
        raise click.UsageError("--as-received takes the place of --network and --signer.")
    base = _base(network, config) if network else NO_NETWORK
    _override(config, "welcomed", -MANUAL_SCORE, base=base, signer=signer_argument(signer), **options)


@_common
def block(config: Config, **options: Any) -> None:
    """Replace a sender's history by one score of +100.

    Give addresses, or messages whose senders are meant. The site's own mail is not affected.
    """
    _override(config, "blocked", MANUAL_SCORE, **options)


@_common
def forget(config: Config, **options: Any) -> None:
    """Remove a sender's history.

    Give addresses, or messages whose senders are meant.
    """
    _override(config, "forgot", None, **options)


def _base(text: str, config: Config) -> str:
    """From an address, a network, or a base as keys spell it."""
    policy = config.policy
    if text.lower() == "local":
        return "local"
    if re.fullmatch(r"\d+(\.\d+){0,2}", text):
        text += ".0" * (3 - text.count("."))
    try:
        network = values.network(text)
    except ValueError as error:
        raise ConfigError(f"--network: {error}") from None
    mask = policy.ipv4_mask_len if network.version == 4 else policy.ipv6_mask_len
    if network.prefixlen < mask:
        raise ConfigError(f"--network: {text} is wider than the /{mask} that one entry covers")
    return network_base(network[0], policy.ipv4_mask_len, policy.ipv6_mask_len)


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
    base: str = NO_NETWORK,
    signer: str = "",
) -> None:
    if user and all_users:
        raise click.UsageError("Give --user or --all-users, not both.")
    files = [target for target in targets if target == "-" or os.path.exists(target)]
    for target in targets:
        if target not in files and ("@" not in target or target.startswith(("/", "./"))):
            raise ConfigError(f"{target!r} is neither a mail address nor a file")
    if as_received and len(files) < len(targets):
        raise click.UsageError("--as-received needs messages, not addresses.")
    chosen = [(address_argument(target), base, signer) for target in targets if target not in files]

    failures = 0
    with closing(SavedMail(config)) as saved:
        for source, facts in saved.read(files):
            if facts.sender is None:
                warn(f"{source}: its From header holds no address")
                failures += 1
                continue
            slot = sender_as_judged(facts.headers, facts.sender, config.policy).slot
            chosen.append(slot[1:] if as_received else (slot.address, base, signer))
            for name in _ADDRESS_HEADERS if all_addresses else ():
                found = (fold_address(a) for value in facts.headers.all(name) for a in parse_addresses(value))
                chosen += [(address, base, signer) for address in found if address != slot.address]

    places: dict[str, set[tuple[str, str]]] = {}
    for address, *place in chosen:
        places.setdefault(address, set()).add((place[0], place[1]))
    if places:
        _apply(config, done, score, places, list_name(config, user), all_users)
    if failures or saved.failures:
        raise click.exceptions.Exit(1)


def _apply(
    config: Config, done: str, score: float | None, places: dict[str, set[tuple[str, str]]], user: str, all_users: bool
) -> None:
    with closing(open_for_command(config.store, create=score is not None)) as store:
        if not store.holds_signers and any(signer for found in places.values() for _, signer in found):
            raise CommandError(f"{store.name}: the table has no signedby column, so it cannot hold a signer")
        users = {user}
        if all_users:
            users |= {entry.slot.user for entry in store.entries(dated=False)}
            users |= {record.key.user for record in store.records()}
        for address, found in places.items():
            gone = 0
            for name in sorted(users):
                slots = [Slot(name, address, *place) for place in sorted(found)]
                gone += store.replace(name, address, [Entry(s, 1, score, time.time()) for s in slots if score])
            ties = [
                f"signed by {by}" if by else f"from {base}" for base, by in sorted(found) if by or base != NO_NETWORK
            ]
            say(" ".join([done, address, *ties, f"({plural(gone, 'entry', 'entries')} removed)"]))

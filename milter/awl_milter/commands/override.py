"""`welcome`, `block` and `forget`: replace a sender's history."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import click

from awl.history import MANUAL_SCORE
from awl.key import NO_NETWORK, spellings
from awl.models.orders import list_for
from awl.reading.domains import is_top_level
from awl.stores.location import locate
from awl_milter.admin.lists import list_names
from awl_milter.admin.overriding import add_senders, forget_reports, limits, override
from awl_milter.commands.common import (
    PATH,
    address_argument,
    config_option,
    domain_argument,
    network_argument,
    reporter_argument,
    signer_argument,
    user_option,
)
from awl_milter.errors import ConfigError
from awl_milter.settings.declared import Config
from awl_milter.terminal import say, warn
from awl_milter.text import plural

_MOST_NAMED = 5


def _common(command: Callable[..., None]) -> click.Command:
    for decorate in (
        click.argument("targets", metavar="ADDRESS|@DOMAIN|FILE...", nargs=-1, type=PATH),
        click.option(
            "--all-addresses", is_flag=True, help="From a message, take its recipients and reply addresses too."
        ),
        click.option("--all-users", is_flag=True, help="In every list in the store. This walks the whole store."),
        click.option(
            "--to", metavar="ADDRESS|@DOMAIN", help="Only for mail to this recipient or hosted domain. No history goes."
        ),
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
    """Have a sender's mail delivered.

    Give addresses, or messages whose senders are meant. All their history goes, on every network.
    Under model = reputation the order holds at any score until you remove it, and it can be on a whole
    @DOMAIN, or on its subdomains as @.DOMAIN. It covers mail that fails DMARC, as from a mailing list, only
    if it is tied down.

    Under model = awl it is one score of -100, which wears off, and the first message from that
    address takes it over. Under either model it also covers a forger, unless it is tied to a
    network or a signer.
    """
    if signer and not config.policy.distinguish_signed:
        raise ConfigError("--signer needs distinguish_signed = yes in [awl]; without it the entry is never used")
    if options["as_received"] and (network or signer):
        raise click.UsageError("--as-received takes the place of --network and --signer.")
    bases = [network_argument(text, config.policy).base for text in network] or [NO_NETWORK]
    _override(config, "welcomed", -MANUAL_SCORE, bases=bases, signer=signer_argument(signer), **options)


@_common
def block(config: Config, **options: Any) -> None:
    """Have a sender's mail filed as spam.

    Give addresses, or messages whose senders are meant. All their history goes. Under model = reputation
    the order holds at any score until you remove it, and it can be on a whole @DOMAIN, or on its subdomains
    as @.DOMAIN. Under model = awl it is one score of +100, which wears off.

    The site's own mail is not affected. With per_recipient, a block in the site's list reaches every
    recipient until forget or welcome removes it.
    """
    _override(config, "blocked", MANUAL_SCORE, **options)


@_common
@click.option("--reports-by", metavar="ADDRESS", help="Instead, take back all of this user's reports.")
def forget(config: Config, reports_by: str | None, **options: Any) -> None:
    """Remove a sender's history.

    Give addresses, or messages whose senders are meant. Orders and users' reports on them go too.
    For @DOMAIN, only the order on that domain is removed. What is removed stays in the store's unused space
    until expire --compact.
    """
    if reports_by is None:
        _override(config, "forgot", None, **options)
    elif any(options.values()):
        raise click.UsageError("--reports-by takes no sender and no other option; for one report, see learn --undo.")
    else:
        say(f"Took back {plural(forget_reports(config, reporter_argument(reports_by)), 'report')} by {reports_by}.")
    if not locate(config.store).is_server:
        warn("what is forgotten stays in the file's unused space until you run awl-milter expire --days N --compact")


def _sender_argument(text: str, is_order: bool) -> str:
    if not text.startswith("@"):
        return address_argument(text)
    if text.startswith("@."):
        return "@." + domain_argument("@" + text[2:])[1:]
    if is_order and is_top_level(domain_argument(text)[1:]):
        raise ConfigError(f"{text} would match no sender; for every domain that ends so, give @.{text[1:]}")
    return domain_argument(text)


def _lists(config: Config, user: str | None, to: str | None) -> list[str]:
    """Without per_recipient no mail is judged by a recipient's own list, so there --user also stands for --to."""
    policy = config.policy
    if to is not None and policy.model == "awl":
        raise ConfigError("--to needs model = reputation; SpamAssassin's list has no orders for one recipient")
    if to is not None and to.startswith("@."):
        raise ConfigError(f"--to takes one address or one @DOMAIN, not {to}")
    if to is not None:
        recipient = domain_argument(to) if to.startswith("@") else address_argument(to)
        return [list_for(name, policy) for name in spellings(recipient)]
    lists = list_names(config, user)
    if user is None or lists == [policy.username] or (policy.per_recipient and "@" in user):
        return lists
    if "@" in user and policy.model == "reputation":
        return [*_lists(config, None, user), *lists]
    cure = "set per_recipient" if "@" in user else "give a recipient's address"
    warn(f"this milter judges no mail by the list {user}, so only a program that shares it is affected; {cure}")
    return lists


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
    to: str | None,
    all_users: bool,
    all_addresses: bool,
    as_received: bool = False,
    bases: Sequence[str] = (NO_NETWORK,),
    signer: str = "",
) -> None:
    if not targets:
        raise click.UsageError("Give an ADDRESS or a FILE.")
    if bool(user) + all_users + (to is not None) > 1:
        raise click.UsageError("Give only one of --to, --user and --all-users.")
    files = [target for target in targets if _is_file(target)]
    if as_received and len(files) < len(targets):
        raise click.UsageError("--as-received needs messages, not addresses.")
    given = {(base, signer) for base in bases}
    named = [_sender_argument(one, is_order=score is not None) for one in targets if one not in files]
    if score and config.policy.model == "awl" and any(name.startswith("@") for name in named):
        raise ConfigError("an order on @DOMAIN needs model = reputation; SpamAssassin's list holds only addresses")
    places = {name: set(given) for name in named}

    failures = add_senders(config, files, places, given, as_received, all_addresses)
    lists = _lists(config, user, to)
    for address, gone, others in override(config, score, places, lists, all_users) if places else ():
        found = sorted(places[address])
        ties = [f"signed by {by}" if by else f"from {base}" for base, by in found if by or base != NO_NETWORK]
        removed = (
            [f"for {to}"]
            if to
            else []
            if address.startswith("@")
            else [f"({plural(gone, 'entry', 'entries')} removed)"]
        )
        say(" ".join([done, address, *ties, *removed]))
        for order in others[:_MOST_NAMED]:
            kind = "blocked" if order.is_block else "welcomed"
            say(f"{order.sender} stays {kind}{order.to and f' for {order.to}'}, by an order of its own.")
        if others[_MOST_NAMED:]:
            say("So do others; see awl-milter list orders.")
    for limit in limits(config, score, config.policy.username in lists and not all_users, places) if score else ():
        say(limit)
    if failures:
        raise click.exceptions.Exit(1)

"""What the subcommands share: their options, and opening a store."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import click

from awl.history import Entry
from awl.key import LOCAL, TXREP_MESSAGE, fold_address, network_base, spellings
from awl.network import is_public
from awl.policy import Policy
from awl.reading.facts import recipient_list
from awl.reading.origin import Origin
from awl.reading.sender import parse_addresses, parse_sender
from awl.reading.signer import as_domain
from awl.stores import open_store
from awl.stores.base import Store
from awl.stores.errors import MissingStoreError
from awl.stores.location import StoreOptions, locate
from awl.stores.overlay import OverlayStore
from awl_milter.errors import ConfigError
from awl_milter.settings import values
from awl_milter.settings.declared import Config
from awl_milter.settings.ini import load_config
from awl_milter.text.terminal import warn

_COMMAND_TIMEOUT = 15.0  # no mail waits on a command, so it can wait longer for a lock
PATH = click.Path(readable=False, allow_dash=True)


def _config(context: click.Context, _parameter: click.Parameter, path: str | None) -> Config | None:
    return None if context.resilient_parsing else load_config(path)


config_option = click.option(
    "--config",
    metavar="FILE",
    type=PATH,
    callback=_config,
    help="The settings (default: $AWL_MILTER_CONFIG, else /etc/awl-milter/awl-milter.ini if it exists).",
)
user_option = click.option("--user", metavar="NAME", help="This user's or recipient's list, and not the site's.")


def list_name(config: Config, user: str | None) -> str:
    if not user:
        return config.policy.username
    return recipient_list(user, config.policy) if "@" in user and user != config.policy.username else user


def list_names(config: Config, user: str | None) -> list[str]:
    """A recipient has a list for each spelling of their domain."""
    if not user or "@" not in user or user == config.policy.username:
        return [list_name(config, user)]
    return [list_name(config, spelling) for spelling in spellings(fold_address(user))]


def address_argument(text: str) -> str:
    address = parse_sender(text)
    if address is None or address.lower().endswith(TXREP_MESSAGE):
        raise ConfigError(f"{text!r} is not a mail address")
    if "|ip=" in address:
        raise ConfigError(f"{text!r} is a key; give its address alone")
    if len(list(parse_addresses(text))) > 1:
        raise ConfigError(f"{text!r} holds several addresses; give each on its own")
    if address.startswith("*@") or "*" in address.rpartition("@")[2]:
        raise ConfigError(f"{text!r}: there are no wildcards; give one sender's address")
    return fold_address(address)


def network_argument(text: str, policy: Policy) -> Origin:
    """From an address, a network, or a base as keys spell it."""
    if text.lower() == LOCAL:
        return Origin(None, LOCAL)
    padding = ".0" * (3 - text.count(".")) if re.fullmatch(r"\d+(\.\d+){0,2}", text) else ""
    try:
        network = values.network(text + padding)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    mask = policy.ipv4_mask_len if network.version == 4 else policy.ipv6_mask_len
    if network.prefixlen < mask:
        raise ConfigError(f"{text} is wider than the /{mask} that one entry covers")
    if not is_public(network[0]):
        raise ConfigError(f"{text} is not a public address, so it is never an origin")
    return Origin(network[0], network_base(network[0], policy.ipv4_mask_len, policy.ipv6_mask_len))


def signer_argument(text: str | None) -> str:
    if text and not as_domain(text):
        raise ConfigError(f"{text!r} is not a signing domain")
    return as_domain(text or "")


class WholeNumber(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "N"

    def __init__(self, low: int, high: int) -> None:
        self._parse = values.whole(low, high)

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return self._parse(str(value))
        except ValueError as error:
            self.fail(str(error), param, ctx)


def options_for(config: Config, url: str) -> StoreOptions:
    """The configured login goes only to the configured server."""
    options = replace(config.store, url=url, factory="", db_user="", password="")
    if config.store.url:
        ours, theirs = locate(config.store), locate(options)
        if (ours.kind, ours.hosts) == (theirs.kind, theirs.hosts) and theirs.user in ("", ours.user):
            return replace(options, db_user=ours.user, password=theirs.password or ours.password)
    return options


def open_for_command(options: StoreOptions, *, create: bool = False, or_txrep: bool = False) -> Store:
    patient = replace(options, timeout=max(options.timeout, _COMMAND_TIMEOUT))
    store = open_store(patient, create=create, or_txrep=or_txrep)
    for warning in store.warnings if create else ():
        warn(warning)
    return store


def open_in_memory(options: StoreOptions) -> Store:
    """The store, which need not exist, with every change kept in memory."""
    try:
        return OverlayStore(open_for_command(options))
    except MissingStoreError:
        return OverlayStore()


def sound(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Report damaged entries, and pass over them."""
    for entry in entries:
        if entry.damage:
            warn(f"passing over the damaged entry {entry.slot.key}: {entry.damage}")
        else:
            yield entry

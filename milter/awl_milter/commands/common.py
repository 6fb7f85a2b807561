"""What the subcommands share: their options and the parsers of their arguments."""

import re

import click

from awl.key import LOCAL, TXREP_MESSAGE, fold_address, network_base
from awl.network import is_public
from awl.policy import Policy
from awl.reading.domains import as_domain
from awl.reading.origin import Origin
from awl.reading.sender import parse_addresses, parse_sender
from awl_milter.admin.lists import warn_of_another_list
from awl_milter.errors import ConfigError
from awl_milter.settings import values
from awl_milter.settings.declared import Config
from awl_milter.settings.ini import load_config

PATH = click.Path(readable=False, allow_dash=True)


def _config(context: click.Context, _parameter: click.Parameter, path: str | None) -> Config | None:
    """A command's --empty is eager, so it is known by now."""
    if context.resilient_parsing:
        return None
    with_store = not context.params.get("empty")
    config = load_config(path, with_store=with_store)
    if with_store and context.info_name != "guard":
        warn_of_another_list(config, is_named=path is not None)
    return config


config_option = click.option(
    "--config",
    metavar="FILE",
    type=PATH,
    callback=_config,
    help="The settings (default: $AWL_MILTER_CONFIG, else /etc/awl-milter/awl-milter.ini if it exists).",
)
subfolders_option = click.option("--subfolders", is_flag=True, help="Read a Maildir's subfolders too.")
user_option = click.option("--user", metavar="NAME", help="This user's or recipient's list, and not the site's.")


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


def domain_argument(text: str) -> str:
    """With its @."""
    try:
        return address_argument(f"x{text}").removeprefix("x")
    except ConfigError:
        raise ConfigError(f"{text!r} is not a domain; give one, such as @example.com") from None


def reporter_argument(text: str) -> str:
    """A user's address, or their login."""
    return text if re.fullmatch(r"[\w.+-]+", text) else address_argument(text)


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


mailboxes_option = click.option(
    "--mailboxes", is_flag=True, help="Read users' mail from Dovecot. Name users in place of PATH, or none for all."
)
days_option = click.option(
    "--days", metavar="N", type=WholeNumber(1, 36500), help="With --mailboxes, read the last N days (default: 180)."
)


class Number(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "NUMBER"

    def __init__(self, low: float, high: float) -> None:
        self._parse = values.number(low, high)

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return self._parse(str(value))
        except ValueError as error:
            self.fail(str(error), param, ctx)

import json
import re
import time
from contextlib import closing
from datetime import datetime

import click

from awl.history import DAY
from awl.stores.base import chunks
from awl_milter.admin import listing
from awl_milter.admin.lists import open_or_empty
from awl_milter.commands.common import address_argument, config_option, domain_argument, reporter_argument
from awl_milter.daemon.client import ask_to_write_counts
from awl_milter.errors import CommandError
from awl_milter.settings.declared import Config
from awl_milter.terminal import emit, warn
from awl_milter.text import printable

_OPTIONS = {
    "changes": ("--to", "--since"),
    "orders": ("--to", "--since"),
    "reports": ("--to", "--by", "--since", "--all"),
    "traits": (),
}


@click.command("list")
@config_option
@click.option("--to", metavar="ADDRESS|@DOMAIN", default="", help="Only what concerns mail to this recipient.")
@click.option("--by", metavar="USER|@DOMAIN", default="", help="Only the reports of this user.")
@click.option("--since", metavar="WHEN", default="", help="From this local date or time on, or for the last 12h or 7d.")
@click.option("--all", "walk", is_flag=True, help="Find the reports of release 1.2 and earlier in a large store too.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
@click.argument("what", type=click.Choice(tuple(_OPTIONS)), metavar="changes|orders|reports|traits")
def list(config: Config, to: str, by: str, since: str, walk: bool, as_json: bool, what: str) -> None:
    """List changed verdicts, orders, reports or traits.

    changes are the verdicts of the last 30 days that the milter changed, or would have but for
    the watch. orders are your blocks and welcomes. reports are those that stand. traits are what
    the site's spam has had in common, the most telling first.
    """
    for name, value in (("--to", to), ("--by", by), ("--since", since), ("--all", walk)):
        if value and name not in _OPTIONS[what]:
            raise click.UsageError(f"{name} does not apply to {what}.")
    if what == "reports" and to.startswith("@"):
        raise click.UsageError(f"A report keeps only a digest of its recipient; give one address, or --by {to}.")
    if what == "traits" and config.policy.model != "reputation":
        raise CommandError("only model = reputation learns traits, and this site has model = awl")
    to = to and (domain_argument if to.startswith("@") else address_argument)(to)
    by = by and (domain_argument if by.startswith("@") else reporter_argument)(by)
    start = _moment(since)
    ask_to_write_counts(config.milter.socket)
    with closing(open_or_empty(config.store)) as store:
        if what == "changes":
            rows = listing.changes(store, config, to, start)
        elif what == "orders":
            rows = listing.orders(store, config, to, start)
        elif what == "reports":
            rows = listing.reports(store, config, to, by, start, walk)
        else:
            rows = listing.traits(store, config)
        is_empty = True
        for some in chunks(rows, 500):
            is_empty = False
            emit("".join(f"{json.dumps(row.fields) if as_json else printable(row.line)}\n" for row in some))
    if is_empty and not as_json:
        warn(f"no {what} were found")


def _moment(text: str) -> float:
    if age := re.fullmatch(r"([0-9]{1,5})([hd])", text):
        return time.time() - int(age[1]) * (DAY if age[2] == "d" else 3600)
    try:
        return datetime.fromisoformat(text).timestamp() if text else 0.0
    except (ValueError, OverflowError):
        raise click.UsageError(f"--since takes 2026-01-31, '2026-01-31 14:00', 12h or 7d, not {text!r}.") from None

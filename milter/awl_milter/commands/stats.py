import json
from contextlib import closing

import click

from awl.verdict import WATCH
from awl_milter.admin.lists import open_or_empty
from awl_milter.commands.common import PATH, WholeNumber, config_option
from awl_milter.daemon.client import ask_to_write_counts
from awl_milter.settings.declared import Config
from awl_milter.stats.ledger import KEPT_DAYS
from awl_milter.stats.page import page
from awl_milter.stats.summary import Summary, lines
from awl_milter.terminal import emit, say


@click.command()
@config_option
@click.option(
    "--days",
    type=WholeNumber(1, 100_000),
    default="30",
    metavar="N",
    help=f"Today and the days before it (default: 30; {KEPT_DAYS} are kept).",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--html", metavar="FILE", type=PATH, help="Write a page with charts, in place of the text; - prints it.")
def stats(config: Config, days: int, as_json: bool, html: str | None) -> None:
    """Show what the milter has done, and whether it helps.

    It counts the messages and reports of all milters that share the store, and compares how often
    reports contradicted the verdicts that were changed and those that were not. Under
    mode = watch it says what acting would have done to the mail that users moved, or kept.
    """
    if as_json and html == "-":
        raise click.UsageError("--json and --html - cannot both be printed; give --html a file.")
    summary = summarise(config, min(days, KEPT_DAYS))
    if html == "-":
        emit(page(summary))
    elif html is not None:
        with open(html, "w", encoding="ascii") as file:
            file.write(page(summary))
    if as_json:
        emit(json.dumps(summary.as_json()) + "\n")
    elif html is None:
        for line in lines(summary):
            say(line)


def summarise(config: Config, days: int) -> Summary:
    """With this host's latest counts, if its milter runs."""
    ask_to_write_counts(config.milter.socket)
    with closing(open_or_empty(config.store)) as store:
        return Summary.read(store, config.policy, days, config.end_of_watch if config.actions.mode == WATCH else "")

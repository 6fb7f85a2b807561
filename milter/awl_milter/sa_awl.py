"""The `sa-awl` command: SpamAssassin's flags, default file and output, on any store."""

import os
import sys
from contextlib import closing
from typing import NoReturn

import click

from awl.history import Entry
from awl.stores.base import chunks
from awl.stores.location import StoreOptions, locate
from awl_milter.admin.lists import list_name, open_for_command, options_for, sound
from awl_milter.cli import run
from awl_milter.settings.declared import Config
from awl_milter.settings.ini import load_config
from awl_milter.terminal import emit
from awl_milter.text import printable

_FLAGS = ("clean", "dry-run", "min", "help")
_FIGURES = "(%.1f/%d)"


@click.command("sa-awl")
@click.option("--clean", is_flag=True, help="Remove the entries with fewer messages than --min.")
@click.option("--dry-run", is_flag=True, help="With --clean, only show what would be removed.")
@click.option(
    "--min", "least", type=int, default=2, metavar="N", help="The least count that --clean keeps (default 2)."
)
@click.option("--user", metavar="NAME", help="Only this user's list, and not every list in the store.")
@click.option("--config", "config_path", metavar="FILE", help="The settings that give a URL's table and login.")
@click.argument("dbfile", required=False, type=click.Path(readable=False))
def sa_awl(
    clean: bool, dry_run: bool, least: int, user: str | None, config_path: str | None, dbfile: str | None
) -> None:
    """List or clean an auto-welcomelist.

    DBFILE is a DBM file or any store URL; by default ~/.spamassassin/auto-welcomelist, or
    auto-whitelist if only that exists; to see the milter's list, name its store.
    Each line has the mean, the total and count, and the key.
    """
    url = dbfile or _default_file()
    config = load_config(config_path) if config_path or locate(StoreOptions(url)).kind != "file" else Config()
    user = user and list_name(config, user)
    with closing(open_for_command(options_for(config, url), or_txrep=dry_run or not clean)) as store:
        entries = store.entries(dated=False)
        if user is not None:
            entries = (entry for entry in entries if entry.slot.user == user)
        entries = sound(entries)
        if clean:
            entries = (entry for entry in entries if entry.messages < (least or 2))
        for chunk in chunks(entries, 1000):
            if clean and not dry_run:
                gone = [entry for entry in store.discard(chunk) if isinstance(entry, Entry)]
                emit(_lines("cleaning: ", gone), go_on=True)
            else:
                emit(_lines("cleaning [dry-run]: " if clean else "", chunk))


def _lines(prefix: str, entries: list[Entry]) -> str:
    """A file or pipe gets each key's own bytes; a terminal gets no control characters from it."""
    line = prefix + "%8.1f %15s  --  %s"
    lines = [line % (total / count, _FIGURES % (total, count), slot.key) for slot, count, total, _, _ in entries]
    return "\n".join([*(map(printable, lines) if sys.stdout.isatty() else lines), ""])


def _default_file() -> str:
    new, old = (os.path.expanduser(f"~/.spamassassin/auto-{name}list") for name in ("welcome", "white"))

    def exists(path: str) -> bool:
        return os.path.exists(path) or os.path.exists(path + ".pag")

    return old if exists(old) and not exists(new) else new


def _as_click_spells(arguments: list[str]) -> list[str]:
    """Perl also takes one dash, any letter case, a flag's first letters, and --min with no number."""
    spelled: list[str] = []
    for position, argument in enumerate(arguments):
        if argument == "--":
            return spelled + arguments[position:]
        name, equals, value = argument.lstrip("-").partition("=")
        flag = next((flag for flag in _FLAGS if name and flag.startswith(name.lower())), None)
        if argument.startswith("-") and flag:
            following = "".join(arguments[position + 1 : position + 2]).lstrip("+-")
            if flag == "min" and not value and (equals or not following[:1].isdigit()):
                equals, value = "=", "0"
            argument = f"--{flag}{equals}{value}"
        spelled.append(argument)
    return spelled


def main() -> NoReturn:
    run(sa_awl, _as_click_spells(sys.argv[1:]))

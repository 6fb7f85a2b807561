import textwrap
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain
from typing import TypeVar

import click
from click.core import ParameterSource

from awl.stores.errors import StoreError
from awl_milter.check.own import check_own
from awl_milter.check.servers import check_servers
from awl_milter.commands.common import PATH, config_option
from awl_milter.errors import CommandError
from awl_milter.settings.declared import Config
from awl_milter.settings.ini import load_config
from awl_milter.setup import apply as applying
from awl_milter.setup.apply import Journal, Run, locked_journal
from awl_milter.setup.changes import Choices, Plan
from awl_milter.setup.folders import ConfigFolders, choose_folders
from awl_milter.setup.plan import make_plan
from awl_milter.site.routes import Scanner
from awl_milter.terminal import emit
from awl_milter.text import printable

F = TypeVar("F", bound=Callable[..., None])
_SCANNERS = [scanner.value for scanner in Scanner if scanner is not Scanner.OTHER]
_WARM_START = """\
The milter can start from the mail that your users already have in Dovecot:
    awl-milter replay --mailboxes    tries it on that mail, and stores nothing
    awl-milter learn --mailboxes     learns from that mail, and leaves it as it is
"""
_END_OF_WATCH = """\
The site only watches, so the milter changes no verdict. After some days:
    awl-milter stats                 says what acting would do
    awl-milter setup --apply --act   ends the watch
"""


def _folder_option(server: str, what: str) -> Callable[[F], F]:
    return click.option(f"--{server}-config", server, metavar="DIR", type=PATH, help=f"{what}, if not its default.")


@click.command()
@config_option
@click.option("--apply", is_flag=True, help="Make the changes, reload the running servers, and check.")
@click.option("--undo", is_flag=True, help="Take out what --apply put in, and leave your later edits.")
@click.option("--watch", is_flag=True, help="Have the milter learn and count, while all mail lands where it did.")
@click.option("--act", is_flag=True, help="End the watch. Without either, a site keeps its mode, and a new one acts.")
@click.option(
    "--model",
    metavar="NAME",
    type=click.Choice(["awl", "reputation"]),
    help="Use this model, whatever the list holds: awl or reputation.",
)
@_folder_option("postfix", "Postfix's configuration folder")
@_folder_option("dovecot", "Dovecot's configuration folder")
@_folder_option("rspamd", "rspamd's configuration folder")
@_folder_option("spamassassin", "SpamAssassin's folder of site settings")
@_folder_option("amavis", "amavis's conf.d folder")
@click.option(
    "--scanner",
    metavar="NAME",
    type=click.Choice(_SCANNERS),
    help=f"What the scanner is, if its socket or command does not say: {', '.join(_SCANNERS)}. "
    "Where Postfix has no scanner, rspamd puts that one in.",
)
def setup(
    config: Config,
    apply: bool,
    undo: bool,
    watch: bool,
    act: bool,
    model: str | None,
    scanner: str | None,
    **folders: str | None,
) -> None:
    """Put the milter into this site's mail path.

    It prints each change to Postfix, the scanner, Dovecot and the INI file as a diff with its reason,
    and makes none without --apply. It exits with 1 if the changes could not be made or taken back.
    Once a folder is named that is not the default, only the named ones are touched.
    """
    if apply and undo:
        raise click.UsageError("give --apply or --undo, not both")
    if watch and act:
        raise click.UsageError("give --watch or --act, not both")
    if undo and (watch or act or model):
        raise click.UsageError("--undo takes everything out, so it has no use for --watch, --act or --model")
    ini_named = click.get_current_context().get_parameter_source("config") is ParameterSource.COMMANDLINE
    config_folders = choose_folders(folders, config.path, ini_named)
    choices = Choices(Scanner(scanner) if scanner else None, "watch" if watch else "act" if act else None, model)
    if undo:
        done = _undo(config_folders)
    elif apply and config_folders.postfix:
        done = _apply(config, config_folders, config_folders.postfix, choices)
    else:
        done = _preview(config, config_folders, choices) or not apply
    if not done:
        raise click.exceptions.Exit(1)


def _preview(config: Config, config_folders: ConfigFolders, choices: Choices) -> bool:
    journal = None
    with suppress(PermissionError):
        journal = Journal(config_folders.postfix) if config_folders.postfix else None
    if journal and journal.interrupted:
        _tell("An earlier setup was interrupted. --apply takes its changes back, and starts afresh.")
    plan = make_plan(config, config_folders, choices, journal.changes if journal else [])
    _show(plan)
    _tell(plan.model)
    if plan.changes:
        _tell("Nothing was changed. Add --apply to make these changes.")
    return plan.understood


def _apply(config: Config, config_folders: ConfigFolders, folder: str, choices: Choices) -> bool:
    with locked_journal(folder) as journal:
        if journal.interrupted:
            _tell("An earlier setup was interrupted. Its changes are taken back first.")
            _take_back(journal, journal.runs[-1:])
            config = load_config(config.path)
        plan = make_plan(config, config_folders, choices, journal.changes)
        _show(plan)
        if not plan.understood:
            return False
        if plan.changes:
            _lines(applying.apply(plan, journal))
            _tell("The changes are made; setup --undo takes them back.")
    _lines(["", "check says:"])
    try:
        config = load_config(config.path)
        folders = (
            (config_folders.rspamd, config_folders.spamassassin, config_folders.dovecot)
            if config_folders.only_named
            else (None, None, None)
        )
        for finding in chain(check_own(config), check_servers(config, folder, *folders)):
            _lines([f"{finding.level:<5} {finding.text}"])
    except (CommandError, StoreError, OSError) as error:
        _lines([f"FAIL  {error}"])
    _lines([""])
    _tell(plan.model)
    _lines(["", *(_WARM_START + _END_OF_WATCH * plan.watches).splitlines()])
    return True


def _undo(config_folders: ConfigFolders) -> bool:
    if config_folders.postfix:
        with locked_journal(config_folders.postfix) as journal:
            if journal.runs:
                return _take_back(journal, journal.runs)
    _tell("There is nothing to undo.")
    return True


def _show(plan: Plan) -> None:
    if plan.layout:
        _lines([f"Found {', '.join(plan.layout)}.", ""])
    for change in plan.changes.values():
        for reason in change.reasons:
            _tell(reason, "# ")
        _lines([*change.diff(), ""])
    for text, lines in plan.advice:
        _tell(text)
        _lines([*(f"    {line}" for line in lines.splitlines()), ""])
    if not plan.changes:
        _tell("There is nothing to change." if plan.understood else "Nothing was changed.")


def _take_back(journal: Journal, runs: list[Run]) -> bool:
    if any(change.server == "dovecot" for run in runs for change in run.changes):
        _tell("Reloading Dovecot ends every IMAP session. Mail programs connect again by themselves.")
    said, agreed = applying.undo(journal, runs)
    _lines(said)
    return agreed


def _tell(text: str, prefix: str = "") -> None:
    _lines(prefix + line for line in textwrap.wrap(text, 78, break_long_words=False, break_on_hyphens=False))


def _lines(lines: Iterable[str]) -> None:
    """A closed pipe must not stop the changes half way."""
    emit("".join("\t".join(map(printable, line.split("\t"))) + "\n" for line in lines), go_on=True)

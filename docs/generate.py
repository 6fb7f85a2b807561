"""Writes the files that come from the settings' declarations and from --help.

Run it after changing either: .venv/bin/python docs/generate.py. A test fails while one is stale.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

from awl import __version__
from awl.policy import AUTO
from awl_milter.cli import cli
from awl_milter.sa_awl import sa_awl
from awl_milter.settings.declared import SECTIONS, Config, Setting

ROOT = Path(__file__).resolve().parent.parent
SERVICE_STORE = "/var/lib/awl-milter/auto-welcomelist"
INI_FILE = "/etc/awl-milter/awl-milter.ini"
# The manual and the man page share these texts. ``Literal text`` is the only markup that both understand.
_WHERE_SETTINGS_ARE = (
    "The settings are in one INI file. A command reads the file that ``--config`` names, or else the one in "
    f"``$AWL_MILTER_CONFIG``, or else ``{INI_FILE}`` if it exists. Every setting has a default, "
    "shown with its name below, so no file is needed."
)
_INI_RULES = (
    "Names may be in any letter case. A value may be in quotes. A ``%`` has no special meaning.",
    "A ``#`` or ``;`` after a space starts a comment, so quote a value that holds one.",
    "The items of a list are separated by commas or spaces, and may continue on indented lines.",
    "A relative path starts from the current folder.",
    "An unknown setting or a value out of range is an error, and the command exits with status 2.",
    "The variable ``AWL_MILTER_SECTION_NAME``, such as ``AWL_MILTER_STORE_URL``, goes before the file. Its value is "
    "taken as it is, without quotes or comments. ``check`` says where each value came from.",
    "``AWL_MILTER_STORE_URL_FILE`` and ``AWL_MILTER_STORE_PASSWORD_FILE`` name a file that holds the secret.",
    "The HUP signal makes a milter read the file again. A change to a socket or to ``metrics`` needs a restart.",
)


def default(setting: Setting) -> str:
    config = Config()
    home = config.policy.score if setting.home == "score" else getattr(config, setting.home)
    value = getattr(home, setting.name, None)
    if value is AUTO:
        return "auto"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple | dict):
        return ", ".join(value)
    return "" if value is None else f"{value:04o}" if setting.name.endswith("_mode") else str(value)


def sample_ini() -> Iterator[str]:
    yield "# awl-milter's settings. Install as /etc/awl-milter/awl-milter.ini."
    yield "# Each value is the default, but for [store] url, which names the service's store so that an"
    yield "# admin's commands find it too."
    for section, settings in SECTIONS.items():
        yield f"\n[{section}]"
        for setting in settings:
            yield from (f"# {line}" for line in textwrap.wrap(setting.help, 96, break_on_hyphens=False))
            value = SERVICE_STORE if setting.name == "url" else default(setting)
            yield from textwrap.wrap(f"{setting.name} = {value}", 98, subsequent_indent="    ", break_on_hyphens=False)


def _rst(text: str) -> str:
    text = text.replace("\\", "\\\\").replace("*", "\\*").replace("://", "\\://")
    return textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)


def _with_default(setting: Setting) -> str:
    return f"{setting.name} = {default(setting)}".strip()


def settings_page() -> Iterator[str]:
    yield ".. Made by docs/generate.py from the settings' declarations.\n\nSettings\n========\n"
    yield textwrap.fill(_WHERE_SETTINGS_ARE, 100, break_on_hyphens=False)
    yield "`conf/awl-milter.ini <../conf/awl-milter.ini>`_ is a copy to edit. ``man awl-milter.ini`` has this list.\n"
    yield from (f"- {rule}" for rule in _INI_RULES)
    yield ""
    for section, settings in SECTIONS.items():
        yield f"[{section}]\n{'-' * (len(section) + 2)}\n"
        for setting in settings:
            yield f"``{_with_default(setting)}``\n{_rst(setting.help)}\n"


def _described(command: click.Command, name: str) -> tuple[str, list[str], list[tuple[str, str]]]:
    """Its usage line, the paragraphs of its help, and its options."""
    context = click.Context(command, info_name=name)
    usage = " ".join([name, *command.collect_usage_pieces(context)])
    paragraphs = [" ".join(part.split()) for part in inspect.cleandoc(command.help or "").split("\n\n")]
    options = [option.get_help_record(context) for option in command.params if isinstance(option, click.Option)]
    return usage, paragraphs, list(filter(None, options))


def _subcommands() -> Iterator[tuple[str, click.Command]]:
    context = click.Context(cli)
    for name in cli.list_commands(context):
        if command := cli.get_command(context, name):
            yield f"awl-milter {name}", command


_EXIT_STATUS = "0 for success, 2 for bad usage or settings, and 1 for any other failure."


def commands_page() -> Iterator[str]:
    yield ".. Made by docs/generate.py from the commands' --help.\n\nCommands\n========\n"
    yield f"The exit status is {_EXIT_STATUS}\n"
    for name, command in (*_subcommands(), ("sa-awl", sa_awl)):
        usage, paragraphs, options = _described(command, name)
        yield f"{name}\n{'-' * len(name)}\n\n``{usage}``\n"
        yield textwrap.dedent(_rst(" ".join(paragraphs))) + "\n"
        yield from (f"``{flags}``\n{_rst(text)}\n" for flags, text in options)


def _roff(text: str) -> str:
    return "\\&" + text.replace("\\", "\\e").replace("-", "\\-")


def _man_section(command: click.Command, name: str) -> Iterator[str]:
    usage, paragraphs, options = _described(command, name)
    yield f"\\fB{_roff(usage)}\\fR"
    yield from (f".PP\n{_roff(paragraph)}" for paragraph in paragraphs)
    yield from (f".TP\n\\fB{_roff(flags)}\\fR\n{_roff(text)}" for flags, text in options)


def _man_head(name: str, section: int, summary: str) -> Iterator[str]:
    yield '.\\" Made by docs/generate.py.'
    yield f'.TH {name.upper()} {section} "" "awl-milter {__version__}"\n.nh\n.ad l'
    yield f".SH NAME\n{name} \\- {summary}\n.SH DESCRIPTION"


def man_page(command: click.Command, name: str) -> Iterator[str]:
    yield from _man_head(name, 1, command.get_short_help_str(80).lower().rstrip("."))
    yield from _man_section(command, name)
    if command is cli:
        yield ".SH COMMANDS"
        for full_name, subcommand in _subcommands():
            yield f".SS {subcommand.name}"
            yield from _man_section(subcommand, full_name)
    yield f".SH EXIT STATUS\n{_EXIT_STATUS}\n.SH FILES\n{_roff(INI_FILE)}"
    yield ".SH SEE ALSO\n.BR awl\\-milter.ini (5)"


def _roff_with_literals(text: str) -> str:
    return re.sub(r"``(.*?)``", r"\\fB\1\\fR", _roff(text))


def settings_man_page() -> Iterator[str]:
    yield from _man_head("awl-milter.ini", 5, "the settings of awl-milter")
    yield _roff_with_literals(_WHERE_SETTINGS_ARE)
    yield from (f".IP \\(bu 2\n{_roff_with_literals(rule)}" for rule in _INI_RULES)
    yield ".SH SETTINGS"
    for section, settings in SECTIONS.items():
        yield f".SS [{section}]"
        yield from (f".TP\n\\fB{_roff(_with_default(setting))}\\fR\n{_roff(setting.help)}" for setting in settings)
    yield f".SH FILES\n{_roff(INI_FILE)}\n.SH SEE ALSO\n.BR awl\\-milter (1)"


def files() -> dict[str, str]:
    made = {
        "conf/awl-milter.ini": sample_ini(),
        "docs/settings.rst": settings_page(),
        "docs/commands.rst": commands_page(),
        "docs/man/awl-milter.ini.5": settings_man_page(),
    }
    for name, command in (("awl-milter", cli), ("sa-awl", sa_awl)):
        made[f"docs/man/{name}.1"] = man_page(command, name)
        for shell in (BashComplete, FishComplete, ZshComplete):
            completion = shell(command, {}, name, f"_{name.upper().replace('-', '_')}_COMPLETE")
            made[f"conf/completion/{name}.{shell.name}"] = iter([completion.source()])
    return {path: "\n".join(lines).rstrip() + "\n" for path, lines in made.items()}


if __name__ == "__main__":
    for path, text in files().items():
        (ROOT / path).parent.mkdir(exist_ok=True)
        (ROOT / path).write_text(text)

"""Writes the files that come from the settings' declarations and from --help.

Run it after changing either: .venv/bin/python docs/generate.py. A test fails while one is stale.
"""

from __future__ import annotations

import inspect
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
_SETTINGS_INTRO = """\
Settings
========

The settings are one INI file: ``--config FILE``, else ``$AWL_MILTER_CONFIG``, else
``/etc/awl-milter/awl-milter.ini`` where it exists. Every setting has a default, so no file is needed.
`conf/awl-milter.ini <../conf/awl-milter.ini>`_ is a copy to edit.

- Names may be in any letter case. A value may be in quotes. ``%`` is plain text.
- ``#`` or ``;`` after a space starts a comment, so quote a value that holds one.
- A list's items are separated by commas or spaces, and may run on over indented lines.
- A relative path starts from the current folder.
- An unknown or out-of-range setting is an error, and the command exits with 2.
- HUP makes a milter read the file again. Sockets and ``metrics`` need a restart.
"""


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


def settings_page() -> Iterator[str]:
    yield f".. Made by docs/generate.py from awl_milter/settings/declared.py.\n\n{_SETTINGS_INTRO}"
    for section, settings in SECTIONS.items():
        yield f"[{section}]\n{'-' * (len(section) + 2)}\n"
        for setting in settings:
            yield f"``{f'{setting.name} = {default(setting)}'.strip()}``\n{_rst(setting.help)}\n"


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


def man_page(command: click.Command, name: str) -> Iterator[str]:
    yield '.\\" Made by docs/generate.py from --help.'
    yield f'.TH {name.upper()} 1 "" "awl-milter {__version__}"\n.nh\n.ad l'
    yield f".SH NAME\n{name} \\- {command.get_short_help_str(80).lower().rstrip('.')}\n.SH DESCRIPTION"
    yield from _man_section(command, name)
    if command is cli:
        yield ".SH COMMANDS"
        for full_name, subcommand in _subcommands():
            yield f".SS {subcommand.name}"
            yield from _man_section(subcommand, full_name)
    yield f".SH EXIT STATUS\n{_EXIT_STATUS}\n.SH FILES\n{_roff('/etc/awl-milter/awl-milter.ini')}"


def files() -> dict[str, str]:
    made = {
        "conf/awl-milter.ini": sample_ini(),
        "docs/settings.rst": settings_page(),
        "docs/commands.rst": commands_page(),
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

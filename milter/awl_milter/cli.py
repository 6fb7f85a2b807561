"""The `awl-milter` command, and how both commands end."""

import gc
import importlib
import io
import os
import sys
from typing import NoReturn

import click

from awl import __version__
from awl.stores.errors import MissingStoreError, StoreError, StoreSettingError
from awl_milter.errors import CommandError
from awl_milter.terminal import discard_output, warn

_MODULES = {
    **dict.fromkeys(("serve", "guard"), "serve"),
    **{name: name for name in ("replay", "stats", "show", "list")},
    **dict.fromkeys(("welcome", "block", "forget"), "override"),
    **{name: name for name in ("learn", "expire", "copy", "check", "setup")},
}


class _Subcommands(click.Group):
    """Loads only the subcommand that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command: click.Command = getattr(importlib.import_module(f"awl_milter.commands.{_MODULES[cmd_name]}"), cmd_name)
        return command


@click.group("awl-milter", cls=_Subcommands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="awl-milter")
def cli() -> None:
    """Give any spam scanner a memory of senders.

    The milter moves each message's spam score toward the mean of that sender's earlier mail from
    the same network, and writes the result in the X-AWL-Score and X-AWL-Status headers.
    """


def run(command: click.Command, arguments: list[str]) -> NoReturn:
    """Exit with 0, with 2 for bad usage or settings, or with 1; and show no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")
    status = _status(command, arguments)
    gc.freeze()  # nor on the way out
    sys.exit(status)


def _status(command: click.Command, arguments: list[str]) -> int:
    name = command.name or ""
    try:
        if any(variable.startswith("_") and variable.endswith("_COMPLETE") for variable in os.environ):
            command.main(arguments, name)
        with command.make_context(name, arguments) as context:
            command.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as end:
        return end.exit_code
    except click.ClickException as error:
        error.show()
        if isinstance(error, click.NoSuchOption) and error.option_name == "--config":
            warn("--config goes after the subcommand")
        return error.exit_code
    except BrokenPipeError:
        discard_output()
    except KeyboardInterrupt:
        warn("interrupted")
        return 1
    except Exception as error:
        if os.environ.get("AWL_MILTER_TRACEBACK"):
            raise
        return _explain(error)
    return 0


def _explain(error: Exception) -> int:
    if isinstance(error, CommandError | StoreError):
        warn(f"{error} (nothing has been learned there yet)" if isinstance(error, MissingStoreError) else str(error))
        return 2 if isinstance(error, StoreSettingError) else getattr(error, "exit_status", 1)
    if isinstance(error, OSError):
        warn(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    else:
        warn(f"unexpected {type(error).__name__}: {error} (set AWL_MILTER_TRACEBACK=1 for details)")
    return 1


def main() -> NoReturn:
    gc.freeze()  # what is loaded stays, so the collector need not walk it
    gc.set_threshold(20_000)
    run(cli, sys.argv[1:])

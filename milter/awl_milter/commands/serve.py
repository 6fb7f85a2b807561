import platform

import click

from awl_milter.commands.common import config_option
from awl_milter.errors import ConfigError
from awl_milter.settings.declared import Config

_test_option = click.option(
    "--test-config", is_flag=True, help="Only read the settings, and exit with 2 if a reload would refuse them."
)


def _check_python() -> None:
    if platform.python_version() == "3.14.0":
        raise ConfigError("Python 3.14.0 aborts a milter at its first connection; use 3.14.1 or later, or 3.13")


@click.command()
@config_option
@_test_option
def serve(config: Config, test_config: bool) -> None:
    """Run the milter in the foreground.

    List it after the scanner. HUP reloads the settings. TERM and INT stop it once the messages in
    hand have finished.
    """
    _check_python()
    from awl_milter.daemon import server
    from awl_milter.daemon.scoring import ScoringService, check_settings

    if test_config:
        check_settings(config)
    else:
        server.run(ScoringService, config, config.milter.socket, expires=True)


@click.command()
@config_option
@_test_option
def guard(config: Config, test_config: bool) -> None:
    """Run the milter that deletes forged headers.

    List it first, ahead of the scanner. It deletes the score headers that came with a message, and
    any Authentication-Results that claims one of the configured authserv-ids.
    """
    _check_python()
    from awl_milter.daemon import server
    from awl_milter.daemon.guarding import GuardService

    if not test_config:
        server.run(GuardService, config, config.milter.guard_socket)

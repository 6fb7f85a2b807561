from __future__ import annotations

import click

from awl_milter.commands.common import config_option
from awl_milter.settings.declared import Config


@click.command()
@config_option
def serve(config: Config) -> None:
    """Run the milter in the foreground.

    List it after the scanner. HUP reloads the settings. TERM and INT stop it once the messages in
    hand have finished.
    """
    from awl_milter.daemon import server
    from awl_milter.daemon.scoring import ScoringService

    server.run(ScoringService, config, config.milter.socket)

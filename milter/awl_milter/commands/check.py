from itertools import chain

import click

from awl_milter.check.own import check_own
from awl_milter.check.servers import check_servers
from awl_milter.commands.common import PATH, config_option
from awl_milter.settings.declared import Config
from awl_milter.terminal import say


@click.command()
@config_option
@click.option("--postfix-config", metavar="DIR", type=PATH, help="Postfix's configuration folder, if not its default.")
@click.option("--rspamd-config", metavar="DIR", type=PATH, help="rspamd's configuration folder, if not its default.")
@click.option(
    "--spamassassin-config",
    metavar="DIR",
    type=PATH,
    help="SpamAssassin's folder of site settings, if not its default.",
)
@click.option("--dovecot-config", metavar="DIR", type=PATH, help="Dovecot's configuration folder, if not its default.")
@click.option("--amavis-config", metavar="DIR", type=PATH, help="amavis's conf.d folder, if not its default.")
@click.option("--no-postfix", is_flag=True, help="Do not look at Postfix, as when it runs on another host.")
def check(
    config: Config,
    postfix_config: str | None,
    rspamd_config: str | None,
    spamassassin_config: str | None,
    dovecot_config: str | None,
    amavis_config: str | None,
    no_postfix: bool,
) -> None:
    """Check the settings, the store and the milter.

    It says what to mend, and exits with 1 if anything must be. Its test message teaches the milter
    nothing. Where Postfix is installed, it also follows the mail's path through it,
    the scanner and Dovecot.
    """
    folders = postfix_config, rspamd_config, spamassassin_config, dovecot_config, amavis_config
    servers = () if no_postfix else check_servers(config, *folders)
    failed = False
    for finding in chain(check_own(config), servers):
        say(f"{finding.level:<5} {finding.text}")
        failed |= finding.failed
    if failed:
        raise click.exceptions.Exit(1)

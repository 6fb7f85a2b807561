from contextlib import closing

import click

from awl.judge import Scorer
from awl_milter.admin.lists import list_name, open_for_command
from awl_milter.commands.common import PATH, config_option, user_option
from awl_milter.saved.mail import SavedMail
from awl_milter.settings.declared import Config
from awl_milter.text.strings import printable
from awl_milter.text.terminal import emit

_OUTCOMES = {
    "new": "learned as {}",
    "repeated": "already reported as {}",
    "reversed": "learned as {}, in place of the earlier report",
}


@click.command()
@config_option
@user_option
@click.option("--spam", is_flag=True, help="The messages are spam.")
@click.option("--ham", is_flag=True, help="The messages are not spam.")
@click.argument("paths", metavar="[PATH]...", nargs=-1, type=PATH)
def learn(config: Config, user: str | None, spam: bool, ham: bool, paths: tuple[str, ...]) -> None:
    """Take a user's report of a wrong verdict.

    Give the delivered copies, as for replay, or one on standard input. Their X-AWL-Status header
    leads to the entries that the milter used. A message counts once however often it is reported,
    and the opposite report replaces the first.
    """
    if spam == ham:
        raise click.UsageError("Give either --spam or --ham.")
    scorer = Scorer(config.policy)
    with closing(SavedMail(config)) as saved, closing(open_for_command(config.store, create=True)) as store:
        for source, facts, sender in saved.as_judged(paths or ["-"]):
            if user:
                sender = sender._replace(slot=sender.slot._replace(user=list_name(config, user)))
            outcome = _OUTCOMES[scorer.report(facts._replace(sender=sender), spam, store)]
            line = f"{source}: {sender.slot.key}: {outcome.format('spam' if spam else 'ham')}"
            emit(printable(line) + "\n", go_on=True)
    if saved.failures:
        raise click.exceptions.Exit(1)

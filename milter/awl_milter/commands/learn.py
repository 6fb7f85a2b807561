from contextlib import closing

import click

from awl.judge import Scorer
from awl.records import LEARNED_DAYS
from awl_milter.admin.lists import list_name, open_for_teaching
from awl_milter.commands.common import (
    PATH,
    config_option,
    days_option,
    mailboxes_option,
    reporter_argument,
    subfolders_option,
    user_option,
)
from awl_milter.saved.mail import SavedMail
from awl_milter.settings.declared import Config
from awl_milter.stats.tally import count_report
from awl_milter.terminal import emit, warn, with_progress
from awl_milter.text import plural, printable

_OUTCOMES = {
    "new": "learned as {}",
    "repeated": "already reported as {}",
    "reversed": "learned as {}, in place of the earlier report",
    "withdrawn": "the report is withdrawn",
    "absent": "there is no report to withdraw",
}


@click.command()
@config_option
@user_option
@click.option("--by", metavar="ADDRESS", help="The user whose report it is. Without it, it is yours, and acts for all.")
@click.option("--spam", is_flag=True, help="The messages are spam.")
@click.option("--ham", is_flag=True, help="The messages are not spam.")
@click.option("--undo", is_flag=True, help="Take back the reports on the messages.")
@subfolders_option
@mailboxes_option
@days_option
@click.argument("paths", metavar="[PATH]...", nargs=-1, type=PATH)
def learn(
    config: Config,
    user: str | None,
    by: str | None,
    spam: bool,
    ham: bool,
    undo: bool,
    subfolders: bool,
    mailboxes: bool,
    days: int | None,
    paths: tuple[str, ...],
) -> None:
    """Take a report of a wrong verdict.

    Give the delivered copies, as for replay, or one on standard input. Their X-AWL-Status header
    leads to the entries that the milter used. A message counts once however often it is reported.
    Your opposite report replaces your first; a user's only withdraws theirs.

    Messages that one of your users has forwarded as attachments are that user's report, unless --by
    names another. An inline forward is refused.

    --mailboxes gives a new list a warm start: kept mail is good mail, and each user's Junk is that
    user's reports. It changes no mail, and counts no message twice, so you can stop it and run it again.
    With - in place of users, it reads the output of a doveadm in another container.
    """
    if mailboxes:
        if spam or ham or undo or subfolders or user or by is not None:
            raise click.UsageError("--mailboxes goes by each user's folders, so it takes only users and --days.")
        _learn_mailboxes(config, paths, days or LEARNED_DAYS)
        return
    if days:
        raise click.UsageError("--days needs --mailboxes.")
    if spam + ham + undo != 1:
        raise click.UsageError("Give either --spam or --ham, or --undo.")
    if by is not None and user:
        raise click.UsageError("A user's report belongs to no one list, so --by goes without --user.")
    by = None if by is None else reporter_argument(by)
    scorer = Scorer(config.policy)
    with (
        closing(SavedMail(config, subfolders=subfolders)) as saved,
        closing(open_for_teaching(config)) as store,
    ):
        for source, facts, sender, forwarder in saved.as_reported(paths or ["-"]):
            reporter = by or forwarder
            if user and not reporter:
                sender = sender._replace(slot=sender.slot._replace(user=list_name(config, user)))
            facts, kind = facts._replace(sender=sender), None if undo else spam
            if reporter:
                outcome = scorer.report_by_user(facts, kind, store, reporter)
            else:
                outcome = scorer.report_by_admin(facts, kind, store)
            count_report(store, config.policy, facts, spam, reporter, outcome)
            line = f"{source}: {sender.slot.key}: {_OUTCOMES[outcome].format('spam' if spam else 'ham')}"
            emit(printable(line + (f" (by {reporter})" if reporter else "")) + "\n", go_on=True)
    if saved.failures:
        raise click.exceptions.Exit(1)


def _learn_mailboxes(config: Config, users: tuple[str, ...], days: int) -> None:
    from awl.models.warming import Lesson  # slow to load, and only this needs them
    from awl_milter.saved.mailboxes import junk_last, read_stored, warm_start
    from awl_milter.site.mailboxes import Mailboxes

    mailboxes, policy = Mailboxes(users, days), config.policy
    if policy.model != "reputation":
        warn("under model = awl, only scores and reports are learned; model = reputation learns from all kept mail")
    with closing(open_for_teaching(config)) as store:
        mail = read_stored(with_progress(junk_last(mailboxes), "messages"), policy, mailboxes.since)
        lessons = warm_start(mail, policy, store)
    words = {
        Lesson.KEPT: "learned as kept mail",
        Lesson.REPORTED: "in Junk, learned as their users' reports",
        Lesson.FLAGGED: "in Junk, learned as spam that the scanner flagged",
        Lesson.KNOWN: "learned before",
        Lesson.NONE: "with nothing to teach",
    }
    read = f"{plural(lessons.total(), 'message')} of {plural(len(mailboxes.users), 'user')}"
    emit(f"Read {read}, from the last {plural(days, 'day')}.\n")
    emit("".join(f"{lessons[lesson]:>9,} {text}\n" for lesson, text in words.items() if lessons[lesson]))
    if mailboxes.failures:
        raise click.exceptions.Exit(1)

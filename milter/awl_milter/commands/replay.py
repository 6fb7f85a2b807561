import json
import sys
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import click

from awl.judge import Scorer
from awl.records import LEARNED_DAYS
from awl.verdict import Verdict
from awl_milter.admin.lists import open_for_teaching, open_in_memory
from awl_milter.commands.common import (
    PATH,
    Number,
    WholeNumber,
    config_option,
    days_option,
    mailboxes_option,
    subfolders_option,
)
from awl_milter.saved import rows
from awl_milter.saved.evaluation import Evaluation
from awl_milter.saved.learned import LearnedMail
from awl_milter.saved.mail import SavedMail
from awl_milter.saved.replay import Reporters, from_folders, from_mailboxes, from_paths, judged
from awl_milter.settings.declared import Config
from awl_milter.site.mailboxes import Mailboxes
from awl_milter.terminal import emit, warn, with_progress
from awl_milter.text import columns_of

_encode = json.JSONEncoder(check_circular=False).encode


@click.command()
@config_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object a message, and not a table.")
@click.option("--learn", is_flag=True, help="Write what is learned to the store.")
@click.option("--empty", is_flag=True, is_eager=True, help="Start from an empty list, and leave the store unopened.")
@click.option(
    "--labels", metavar="FILE", type=PATH, help="Count wrong verdicts; FILE has ham or spam, a line a message."
)
@click.option("--ham", metavar="PATH", type=PATH, multiple=True, help="Mail known to be ham, in place of --labels.")
@click.option("--spam", metavar="PATH", type=PATH, multiple=True, help="Mail known to be spam, in place of --labels.")
@click.option(
    "--report-every",
    metavar="N",
    type=WholeNumber(1, 1_000_000_000),
    help="Report a wrong verdict on every Nth message, as learn would.",
)
@click.option(
    "--report-junk-every",
    metavar="N",
    type=WholeNumber(1, 1_000_000_000),
    help="Report only every Nth good message that went to Junk, since users seldom look there.",
)
@click.option(
    "--report-by",
    metavar="N",
    type=WholeNumber(1, 1_000_000_000),
    help="Share the mail among N users, each of whom reports on their own, in place of the admin.",
)
@click.option(
    "--report-after",
    metavar="HOURS",
    type=Number(0, 100_000),
    help="Let each such report count only this long after its message arrived.",
)
@click.option(
    "--plot", metavar="FILE", type=PATH, help="Draw spam caught against false positives (.png, .svg or .pdf)."
)
@subfolders_option
@mailboxes_option
@days_option
@click.argument("paths", metavar="PATH...", nargs=-1, type=PATH)
def replay(
    config: Config,
    as_json: bool,
    learn: bool,
    empty: bool,
    labels: str | None,
    ham: tuple[str, ...],
    spam: tuple[str, ...],
    report_every: int | None,
    report_junk_every: int | None,
    report_by: int | None,
    report_after: float | None,
    plot: str | None,
    subfolders: bool,
    mailboxes: bool,
    days: int | None,
    paths: tuple[str, ...],
) -> None:
    """Judge saved mail as the milter would.

    Each PATH is a message, an mbox, a Maildir, a folder (read in name order) or archive of these,
    or - for standard input. It starts from the configured store, which need not exist, or with --empty from
    nothing. What it learns stays in memory unless --learn is given. Mail from --ham and --spam is
    taken in order of arrival. So is that of --mailboxes, where Junk is spam, kept mail is ham, and users
    report the wrong verdicts on their own mail.
    """
    if mailboxes and (ham or spam or labels or report_by or subfolders):
        raise click.UsageError("--mailboxes takes the place of --ham, --spam, --labels, --report-by and --subfolders.")
    if mailboxes and learn:
        raise click.UsageError("replay --mailboxes is only a trial; learn --mailboxes writes to the store.")
    if days and not mailboxes:
        raise click.UsageError("--days needs --mailboxes.")
    folders, report_every = bool(ham or spam or mailboxes), report_every or (1 if mailboxes else None)
    if (ham or spam) and (paths or labels):
        raise click.UsageError("--ham and --spam take the place of PATH and --labels.")
    if not (paths or folders):
        raise click.UsageError("Give a PATH to replay.")
    if empty and learn:
        raise click.UsageError("--empty leaves the store alone, and --learn writes to it; give one or the other.")
    if (report_every or plot) and not (labels or folders):
        raise click.UsageError("--report-every and --plot need --labels, or --ham and --spam.")
    for name, value in (("after", report_after), ("by", report_by), ("junk-every", report_junk_every)):
        if value is not None and not report_every:
            raise click.UsageError(f"--report-{name} needs --report-every; 1 reports every wrong verdict.")
    if report_by and learn:
        raise click.UsageError("The users of --report-by are made up, so --learn must not store their reports.")
    if config.actions.mode == "watch":
        warn("the site only watches (mode = watch); these are the verdicts that it would give if it acted")
    if config.actions.exempt:
        warn("mail to exempt recipients is judged here like any other; the milter leaves it the scanner's verdict")
    scorer, learned = Scorer(config.policy), LearnedMail(config.policy)
    evaluation = Evaluation(config.policy.score.required, plot) if labels or folders else None
    reporters = (
        Reporters(scorer, report_every, report_after or 0.0, report_by, report_junk_every, mailboxes)
        if report_every
        else None
    )
    out = sys.stderr if as_json else sys.stdout
    columns = columns_of(out)
    table_width = columns if out.isatty() else None

    with ExitStack() as stack:
        timed = evaluation is not None or config.policy.model == "reputation"
        saved = stack.enter_context(closing(SavedMail(config, timed=timed, subfolders=subfolders)))
        boxes = Mailboxes(paths, days or LEARNED_DAYS) if mailboxes else None
        if boxes:
            cases = from_mailboxes(with_progress(boxes, "messages"), config.policy, boxes.since)
        else:
            cases = from_folders(saved, ham, spam) if folders else from_paths(saved, paths, labels)
        opened = open_for_teaching(config) if learn else open_in_memory(None if empty else config.store)
        store = stack.enter_context(closing(opened))
        heading = "" if as_json else rows.heading(table_width)
        shown = _as_json if as_json else partial(rows.row, columns=table_width)
        for batch in judged(cases, scorer, store, evaluation, reporters, learned):
            emit(heading + "".join(shown(*result) for result in batch), go_on=learn)
            heading = ""
    if evaluation is not None:
        print(("" if as_json else "\n") + evaluation.changes(columns), file=out, flush=True)
        for line in learned.warning():
            warn(line)
        print(evaluation.summary(), file=out, flush=True)
        evaluation.draw()
    if saved.failures or (boxes and boxes.failures):
        raise click.exceptions.Exit(1)


def _as_json(source: str, verdict: Verdict) -> str:
    sender = verdict.sender
    fields: dict[str, Any] = {
        "source": source,
        "sender": sender and sender.slot.address,
        "origin_ip": None if verdict.origin_ip is None else str(verdict.origin_ip),
        "key": verdict.key,
        "score": verdict.score,
        "count": verdict.count,
        "mean": _tidy(verdict.mean),
        "delta": _tidy(verdict.delta),
        "adjusted": _tidy(verdict.adjusted),
        "skipped": verdict.skipped and verdict.skipped.value,
        "spam": verdict.spam,
        "authentication": verdict.authentication.value,
    }
    if sender and sender.signer:
        fields["signer"] = sender.signer
    if verdict.influences is not None:
        fields["identities"] = {
            name: {"weight": round(weight, 9), "mean": round(mean, 9), "delta": delta and round(delta, 9)}
            for name, weight, mean, delta in verdict.influences
        }
    if verdict.evidence:
        fields["traits"] = [
            {"trait": words, "in_spam": _tidy(spam), "in_good_mail": _tidy(good), "spam": count, "messages": of}
            for words, spam, good, count, of in verdict.evidence
        ]
    if users := verdict.reports:
        fields["reports"] = {
            "delta": _tidy(users.delta),
            "own": users.own,
            "spam": _tidy(users.spam),
            "ham": _tidy(users.ham),
            "network": _tidy(users.network),
        }
    return _encode(fields) + "\n"


def _tidy(value: float | None) -> float | None:
    return value and round(value, 9)

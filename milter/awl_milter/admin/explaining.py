"""What `show` says of entries and verdicts."""

import time
from collections.abc import Iterator

from awl.history import Entry
from awl.key import NO_NETWORK
from awl.models.reports import Vote
from awl.records import ORDER, Record, unescape
from awl.verdict import Authentication, Sender, Skip, Verdict
from awl_milter.admin.showing import Member
from awl_milter.headers.status import evidence_words, reports_comment, sender_words
from awl_milter.text import plural, points, printable, shortened, width

_SKIPS = {
    Skip.NO_SCORE: "no header held the scanner's score",
    Skip.CONFLICTING_SCORES: "its score headers disagreed",
    Skip.ALREADY_ADJUSTED: "the score had already been adjusted",
    Skip.OVERRIDE: "the scanner had forced its verdict",
    Skip.NO_SENDER: "its From header held no address",
    Skip.TOO_LARGE: "its headers were too large",
    Skip.STORE_ERROR: "the store failed",
    Skip.WRAPPED: "the scanner had wrapped it in a report",
}


def entry_line(entry: Entry) -> str:
    slot = entry.slot
    return (
        f"{slot.key}{slot.signer and f' signer={slot.signer}'} count={entry.messages} "
        f"total={points(entry.total)} mean={points(entry.total / entry.messages)} last-used={_day(entry.used)}"
    )


def vote_line(vote: Vote) -> str:
    return f"Reported as {'spam' if vote.spam else 'ham'} by {vote.by} on {_day(vote.time)} ({vote.place})."


def order_line(order: Record) -> str:
    kind, where = "blocked" if order.total > 0 else "welcomed", order.key.name.removeprefix(ORDER)
    return f"{unescape(order.key.owner)} has been {kind} since {_day(order.time)} ({where}), until you lift that."


def trial_lines(sender: Sender, score: float, verdict: Verdict) -> Iterator[str]:
    yield f"A score of {points(score)} {_way(sender)} would become {points(verdict.adjusted or 0)}."
    if verdict.influences is not None:
        yield f"  The sender is {sender_words(sender)}."
    yield from _shares(verdict)


def member_lines(members: list[Member], columns: int) -> Iterator[str]:
    """An address is never cut: an admin will want to copy it."""
    yield f"{'count':>7} {'mean':>8}  {'last used':<10}  sender"
    for member in members:
        count = f"{member.weight:,.0f}" if member.weight >= 1 else f"{member.weight:.2f}"
        mean = points(member.total / member.weight)
        start = f"{count:>7} {mean:>8}  {_day(member.used):<10}  {printable(member.address)} "
        yield start + shortened(printable(member.place), max(columns - width(start), 20), 10)


def message_lines(then: Verdict | None, now: Verdict) -> Iterator[str]:
    if now.sender and now.influences is not None:
        yield f"The sender is {sender_words(now.sender)}."
    elif now.sender:
        yield f"The sender is {now.sender.slot.address}, {_way(now.sender)}."
    if then is None:
        yield "Then: unknown, since it has no X-AWL-Status header that can be read."
    else:
        yield from _verdict_lines("Then", then)
    yield from _verdict_lines("Now", now)


def _verdict_lines(when: str, verdict: Verdict) -> Iterator[str]:
    word = {True: "spam", False: "not spam", None: "no verdict"}[verdict.spam]
    if verdict.skipped or verdict.score is None or verdict.adjusted is None:
        reason = verdict.skipped or Skip.NO_SCORE
        yield f"{when}: {word}. Skipped as {reason.value}: {_SKIPS[reason]}."
        return
    changed = ", against the scanner" if verdict.spam != verdict.was_spam else ""
    moved = f"became {points(verdict.adjusted)}" if round(verdict.delta or 0, 3) else "stayed"
    yield f"{when}: {word}{changed}. The score of {points(verdict.score)} {moved}; {verdict.required:g} is spam."
    if verdict.count and verdict.mean is not None:
        history = plural(verdict.count, "message")
        yield f"  The sender's history counted as {history}, with a mean of {points(verdict.mean)}."
    else:
        yield "  The sender had no history."
    yield from _shares(
        verdict._replace(influences=tuple(one for one in verdict.influences or () if round(one.delta, 3)))
    )


def _shares(verdict: Verdict) -> Iterator[str]:
    for identity, weight, mean, delta in verdict.influences or ():
        # A status header has the weights of the sender's own history alone.
        history = f"  (weight {weight:.2f}, mean {points(mean)})" if weight else ""
        yield f"  {identity:<11} {points(delta):>7}{history}"
    for trait in verdict.evidence:
        yield f"    {evidence_words(trait)}"
    if users := verdict.reports:
        comment = reports_comment(users, "this user's")
        yield f"  reports     {points(users.delta):>7}  {comment}"


def _way(sender: Sender) -> str:
    if sender.signer:
        return f"signed by {sender.signer}"
    if sender.authentication is Authentication.PASS:
        return "that its domain vouches for"
    base = sender.slot.base
    where = "from any new network" if base == NO_NETWORK else f"from {sender.origin_ip or base}"
    return where + (f" by way of {sender.hop or sender.via}" if sender.via else "")


def _day(when: float | None) -> str:
    return "unknown" if when is None else time.strftime("%Y-%m-%d", time.localtime(when))

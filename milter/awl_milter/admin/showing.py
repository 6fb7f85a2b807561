"""What a list holds on a sender, what that would do, and the words in which `show` says so. Nothing is written."""

import shlex
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from awl.history import DAY, Entry, EntrySlot
from awl.judge import Scorer
from awl.key import NO_NETWORK, mailbox, spellings
from awl.message import Headers
from awl.models import legacy, orders
from awl.models.identities import earlier_histories, identity, known_senders, owners_of, sender_for
from awl.models.reports.log import Log, page_id
from awl.models.reports.row import ADMIN, Kind, Report
from awl.models.reports.scope import WHOLE, scopes
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.reading.scanner import RSPAMD_THRESHOLD
from awl.records import ORDER, Record, fade, record_key, unescape
from awl.stores.base import Store
from awl.stores.overlay import OverlayStore
from awl.verdict import EXEMPT, WATCH, Authentication, Sender, Skip, Verdict
from awl_milter.admin.lists import sound
from awl_milter.headers.delivered import as_judged, read_status
from awl_milter.headers.status import STATUS, evidence_words, no_credit_words, reports_comment, sender_words
from awl_milter.headers.withholding import withhold
from awl_milter.settings.declared import Config
from awl_milter.stats.journal import MOST_A_DAY, Change, Journal
from awl_milter.stats.ledger import Ledger
from awl_milter.stats.summary import date
from awl_milter.terminal import warn, with_progress
from awl_milter.text import plural, points, printable, shortened, width


class Known(NamedTuple):
    entries: list[Entry]
    reports: list[Report]
    senders: list[Sender]
    """Each way in which the address is known."""
    blocked: bool
    """The site blocks it for every recipient."""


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


WITHHELD = {WATCH: "the site only watches", EXEMPT: "a recipient is exempt"}


class Member(NamedTuple):
    address: str
    place: str
    weight: float
    total: float
    used: float | None


def look_up(store: Store, policy: Policy, users: list[str], address: str) -> Known:
    entries: list[Entry] = []
    learned: list[Sender] = []
    for owner in product(users, spellings(address)):
        entries += sound(store.entries(owner))
        learned += known_senders(store, *owner, policy) if policy.model == "reputation" else ()
    owners = [owner for name in spellings(address) for owner in owners_of(store, users[0], name)]
    reports = _reports_on(store, policy, users, owners)
    others = {Sender(entry.slot, None, entry.slot.signer) for entry in entries}
    for report in reports:
        others.add(
            sender_for(report.sender, users[0], address if report.owner.startswith("list=") else report.owner, policy)
        )
    known = {(sender.slot.user, identity(sender)) for sender in learned}
    senders = [*sorted(one for one in others if (one.slot.user, identity(one)) not in known), *learned]
    anywhere = EntrySlot(users[0], address, NO_NETWORK)
    orders.adopt_early_block(trial := OverlayStore(store), anywhere, policy)
    blocked = bool(orders.site_block(anywhere, policy, trial.find_records(orders.keys(anywhere, policy))))
    return Known(entries, reports, senders or [Sender(anywhere)] * blocked, blocked)


def _reports_on(store: Store, policy: Policy, users: list[str], owners: list[str]) -> list[Report]:
    """Those that stand, the oldest first."""
    rows = [row for row in Log(store, policy).rows() if row.by != ADMIN or row.list in users]
    reports = [row for row in rows if row.owner in owners or mailbox(row.address, "+") in owners]
    for owner in owners:
        votes = legacy.votes_in(store.records(record_key(policy.username, owner, "")[:2]))
        reports += [vote.as_row() for vote in votes if vote.by != ADMIN]
    return sorted((row for row in reports if row.stands), key=lambda row: row.time)


def orders_on(store: Store, users: list[str], address: str) -> list[Record]:
    """The reputation model's, on an address and on its domain."""
    names = dict.fromkeys([*owners_of(store, users[0], address), f"@{address.rpartition('@')[2]}"])
    owners = [record_key(user, name, "")[:2] for user, name in product(users, names)]
    return [record for owner in owners for record in store.records(owner) if record.key.name.startswith(ORDER)]


def in_domain(store: Store, policy: Policy, users: list[str], domain: str) -> list[Member]:
    """Each way in which an address of the domain is known. This walks the whole store."""
    ends = tuple(name.removeprefix("x") for name in spellings(f"x@{domain}"))
    found = [
        Member(entry.slot.address, entry.slot.place, entry.messages, entry.total, entry.used)
        for entry in sound(with_progress(store.entries(), "entries"))
        if entry.slot.address.endswith(ends) and entry.slot.user in users
    ]
    lists, now = {record_key(user, "", "").user for user in users}, time.time()
    for record in with_progress(store.records(), "records") if policy.model == "reputation" else ():
        kind, _, place = record.key.name.partition(":")
        if kind == "address" and record.key.user in lists and (address := unescape(record.key.owner)).endswith(ends):
            kept = fade(now - record.time, policy.half_life_days * DAY)
            if record.weight * kept > 0:
                found.append(Member(address, place, record.weight * kept, record.total * kept, record.time))
    return sorted(found, key=lambda member: member[:2])


def message_lines(store: Store, config: Config, facts: Facts, recipient: str | None) -> Iterator[str]:
    """The verdict that a delivered message was given, and the one that it would get if it came again."""
    policy = config.policy
    then, facts = read_status(facts.headers), as_judged(facts, policy)
    if then and facts.sender and then.score is not None and then.skipped in (None, Skip.STORE_ERROR):
        # The scanner's headers may have been rewritten since.
        required = then.required if policy.score.is_auto else float(policy.score.required)
        facts = facts._replace(score=then.score, skipped=None, fixed_verdict=None, required=required)
    if recipient:
        facts = facts._replace(recipients=[recipient])
    if then and policy.model == "reputation" and (proven := _proven_since(store, facts)):
        facts = facts._replace(sender=proven, authentication=proven.authentication)
        yield "Its header does not say whether it was proven. It is taken to be proven, as the sender's later mail was."
    now = Scorer(policy).decide(withhold(facts, config), OverlayStore(store))
    if now.sender and now.influences is not None:
        yield f"The sender is {sender_words(now.sender)}."
    elif now.sender:
        yield f"The sender is {now.sender.slot.address}, {_way(now.sender)}."
    if then is None:
        yield "Then: unknown, since it has no X-AWL-Status header that can be read."
    else:
        yield from _verdict_lines("Then", then)
    yield from _verdict_lines("Now", now)


def _proven_since(store: Store, facts: Facts) -> Sender | None:
    """Release 1.1 noted no authentication. The history that it used may since have gone to the proven sender."""
    sender, status = facts.sender, facts.headers.first(STATUS.lower())
    if sender is None or sender.authentication is not Authentication.NONE or "auth=" in status:
        return None
    proven = sender._replace(authentication=Authentication.PASS)
    inherited = [one.key(sender.slot.user, "inherited") for one in earlier_histories(proven)]
    return proven if inherited and store.find_records(inherited) else None


class Thresholds(NamedTuple):
    required: float
    usual: float
    is_assumed: bool = False


def site_thresholds(store: Store, policy: Policy) -> Thresholds:
    """The setting's, else those of the latest mail, else the stock one of the scanner whose headers are read."""
    if not policy.score.is_auto:
        return Thresholds(policy.score.required, policy.score.required)
    if store.can_walk and (seen := Ledger(store, policy.username).thresholds()):
        return Thresholds(*seen)
    is_rspamd = policy.score.names[0].startswith(("x-spamd-", "x-rspamd-"))
    stock = RSPAMD_THRESHOLD if is_rspamd else float(policy.score.required)
    return Thresholds(stock, stock, is_assumed=True)


def try_score(
    store: Store, policy: Policy, sender: Sender, score: float, recipient: str | None, thresholds: Thresholds
) -> Verdict:
    required, usual, _ = thresholds
    facts = Facts(score, None, sender, sender.origin_ip, time.time(), Headers(), required=required)
    facts = facts._replace(usual_threshold=usual, authentication=sender.authentication)
    return Scorer(policy).decide(facts._replace(recipients=[recipient] if recipient else []), OverlayStore(store))


def entry_line(entry: Entry) -> str:
    slot = entry.slot
    return (
        f"{slot.key}{slot.signer and f' signer={slot.signer}'} count={entry.messages} "
        f"total={points(entry.total)} mean={points(entry.total / entry.messages)} last-used={_day(entry.used)}"
    )


def report_lines(rows: list[Report], half_life: float) -> Iterator[str]:
    pages = defaultdict(list)
    for row in rows:
        pages[page_id(row.by, row.list, row.sender)].append(row)
    scope_of = {row: scope for page in pages.values() for row, scope in scopes(page, half_life).items()}
    for row in rows:
        done = "Filed out of Junk" if row.kind is Kind.FILED else f"Reported as {row.kind.value}"
        narrow = "" if scope_of[row].covers == [WHOLE] else f", for {scope_of[row].words}"
        yield f"{done} by {row.by or 'the admin'} on {_day(row.time)} ({row.place}){narrow}."


def order_line(order: Record) -> str:
    kind, where = "blocked" if order.total > 0 else "welcomed", order.key.name.removeprefix(ORDER)
    return f"{unescape(order.key.owner)} has been {kind} since {_day(order.time)} ({where}), until you remove that."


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


def kept_changes(store: Store, config: Config, since: float = 0.0) -> Iterator[Change]:
    days = list(Journal(store, config.policy.username).days(since, time.time()))
    if full := [date(day[0].time) for day in days if len(day) >= MOST_A_DAY]:
        which = full[0] if len(full) == 1 else f"{len(full)} days from {full[0]} to {full[-1]}"
        warn(f"only the latest {MOST_A_DAY} changes of a day are kept, so some of {which} (UTC) may be only in the log")
    return (change for day in days for change in day if change.time >= since)


def change_line(one: Change) -> str:
    fate = one.action or f"{'' if one.acted else 'would be '}{'spam' if one.spam else 'ham'}"
    return (
        f"{minute(one.time)}  {one.queue_id}  {fate}  {one.score:.1f} > {one.adjusted:.1f}  "
        f"{one.sender} to {', '.join(one.to)}"
    )


def change_lines(change: Change) -> Iterator[str]:
    yield f"Message-ID: {change.message_id or 'none'}"
    if then := read_status(Headers([(STATUS, change.status)])):
        yield from _verdict_lines("Then", then)
    if change.action:
        yield f"It was not delivered, since its score was over {change.action}_above."
    yield f"For the sender's orders, reports and history, run: awl-milter show {shlex.quote(change.sender)}"


def _verdict_lines(when: str, verdict: Verdict) -> Iterator[str]:
    word = {True: "spam", False: "not spam", None: "no verdict"}[verdict.lands_in_junk]
    if verdict.skipped or verdict.score is None or verdict.adjusted is None:
        reason = verdict.skipped or Skip.NO_SCORE
        yield f"{when}: {word}. Skipped as {reason.value}: {_SKIPS[reason]}."
        return
    changed = ", against the scanner" if verdict.spam != verdict.was_spam else ""
    moved = f"became {points(verdict.adjusted)}" if round(verdict.delta or 0, 3) else "stayed"
    if withheld := verdict.withheld:
        yield f"{when}: {word}, as the scanner said, since {WITHHELD.get(withheld.reason, withheld.reason)}."
        when, word = "  Otherwise", "spam" if verdict.spam else "not spam"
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
    for name, weight, mean, delta in verdict.influences or ():
        # A status header has the weights of the sender's own history alone.
        history = f"  (weight {weight:.2f}, mean {points(mean)})" if weight else ""
        yield f"  {name:<11} {points(delta):>7}{history}"
    for trait in verdict.evidence:
        yield f"    {evidence_words(trait)}"
    if verdict.no_credit:
        yield f"  The sender gets {no_credit_words(verdict.no_credit)}."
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


def minute(moment: float | None) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(moment)) if moment else f"{'undated':<16}"


def _day(when: float | None) -> str:
    return "unknown" if when is None else time.strftime("%Y-%m-%d", time.localtime(when))

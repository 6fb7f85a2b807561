"""Some days of the ledger, added up, and shown as JSON or as text of 80 columns."""

import shlex
import textwrap
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from awl.history import DAY
from awl.models.reports.log import Log
from awl.models.reports.row import Kind, Report
from awl.policy import Policy
from awl.stores.base import Size, Store
from awl.verdict import Skip
from awl_milter.stats import ledger
from awl_milter.stats.journal import Change, Journal
from awl_milter.stats.ledger import ChangedVerdict, Day, Ledger
from awl_milter.stats.watch import Watch
from awl_milter.text import NARROWEST, plural, printable, shortened

_LISTED = 10
_FEWEST_REPORTS = 10
_TIMES_THE_OTHERS = 3


class Moved(NamedTuple):
    address: str
    spam_to_ham: int
    ham_to_spam: int


class Group(NamedTuple):
    """Judged messages, by what became of the scanner's verdict."""

    label: str
    messages: int
    contradicted: int

    @property
    def rate(self) -> str:
        return share(self.contradicted, self.messages)


class Outlier(NamedTuple):
    """A user who has made far more reports of one kind than the others."""

    user: str
    kind: str
    reports: int
    others: float
    """The mean of the other users who have reported anything."""

    @property
    def words(self) -> str:
        return (
            f"{self.user} has reported {self.reports:,} messages as {self.kind}, and the other reporters "
            f"{self.others:,.1f} on average. That teaches little for anyone else. To take it all back, run: "
            f"awl-milter forget --reports-by {shlex.quote(self.user)}"
        )


def outliers_among(rows: Iterable[Report]) -> list[Outlier]:
    counts = Counter((row.by, row.kind.value) for row in rows if row.stands and row.by and row.kind is not Kind.FILED)
    others = len({user for user, _ in counts}) - 1
    totals = Counter[str]()
    for (_, kind), count in counts.items():
        totals[kind] += count
    found = (Outlier(*who, count, (totals[who[1]] - count) / others) for who, count in counts.most_common() if others)
    return [one for one in found if one.reports > _FEWEST_REPORTS + _TIMES_THE_OTHERS * one.others][:_LISTED]


@dataclass(frozen=True)
class Summary:
    days: list[Day]
    counts: Counter[str]
    size: Size
    outliers: Sequence[Outlier] = ()
    end_of_watch: str = ""
    """While the site watches, what the admin does to end that."""
    unmoved: Sequence[Change] = ()
    """The watched messages whose verdict it would have changed, and that no user has moved. The latest is first."""

    @classmethod
    def read(cls, store: Store, policy: Policy, days: int, end_of_watch: str = "") -> "Summary":
        today = int(time.time() // DAY)
        found = list(Ledger(store, policy.username).days(today - days + 1, today))
        start, counts = found[0].number * DAY, sum((day.counts for day in found), Counter[str]())
        recent = [row for row in Log(store, policy).rows() if row.time >= start]
        moved = {(row.message, row.spam) for row in recent if row.stands and row.by}
        kept = Journal(store, policy.username).days(start, time.time()) if Watch.of(counts).messages else ()
        unmoved = [one for day in kept for one in day if not one.acted and (one.message, one.spam) not in moved]
        return cls(found, counts, store.size(), outliers_among(recent), end_of_watch, unmoved[::-1])

    @property
    def is_watching(self) -> bool:
        return bool(self.end_of_watch)

    @property
    def watch(self) -> Watch:
        return Watch.of(self.counts)

    @property
    def findings(self) -> list[str]:
        """In paragraphs."""
        if self.is_watching:
            return [f"The milter only watches. {self.watch.words}", f"To end the watch, {self.end_of_watch}"]
        return [self.finding, *([f"The watch has ended. {self.watch.words}"] if self.watch.messages else [])]

    @property
    def doubtful(self) -> Iterator[tuple[str, list[Change]]]:
        """What the admin should look at before the milter acts, under headings."""
        for spam, count, heading in (
            (True, self.watch.would_junk_kept, "Kept, but it would have junked them"),
            (False, self.watch.would_deliver_left, "Left in Junk, but it would have delivered them"),
        ):
            if self.is_watching and (some := [one for one in self.unmoved if one.spam == spam][:_LISTED]):
                yield heading + (f" ({len(some)} of {count:,}; see list changes)" if count > len(some) else ""), some

    @property
    def period(self) -> str:
        first, last = date(self.days[0].number * DAY), date(self.days[-1].number * DAY)
        return f"{last} (UTC)" if first == last else f"{first} to {last} (UTC)"

    @property
    def skipped(self) -> list[tuple[str, int]]:
        return Counter(_under(self.counts, ledger.SKIPPED)).most_common()

    @property
    def groups(self) -> list[Group]:
        counts = self.counts
        unchanged = judged(counts) - counts[ledger.TO_HAM] - counts[ledger.TO_SPAM]
        return [
            Group(label, messages, counts[ledger.CONTRADICTED + name])
            for label, name, messages in (
                ("changed from spam to ham", ledger.TO_HAM, counts[ledger.TO_HAM]),
                ("changed from ham to spam", ledger.TO_SPAM, counts[ledger.TO_SPAM]),
                ("left as the scanner's", ledger.UNCHANGED, unchanged),
            )
        ]

    @property
    def finding(self) -> str:
        """Whether it helps. A change that users let stand is a mistake saved, and one contradicted a mistake made."""
        *changed, unchanged = self.groups
        made, wrong = sum(group.messages for group in changed), sum(group.contradicted for group in changed)
        if not self.counts[ledger.MESSAGES]:
            return "The milter has counted no mail in this time."
        if any(group.contradicted > group.messages for group in self.groups):
            return "Reports concern mail from before this time, so they cannot tell whether it helps. Try more days."
        if not made:
            return "It has changed no verdict in this time."
        if not wrong + unchanged.contradicted:
            return (
                f"It changed {plural(made, 'verdict')}. No report contradicts a verdict, so it is too early to judge."
            )
        opening = _conclusion(made, wrong, wrong + unchanged.contradicted)
        return (
            f"{opening}: reports contradicted {wrong:,} of {plural(made, 'changed verdict')} ({share(wrong, made)}), "
            f"and {unchanged.contradicted:,} of {unchanged.messages:,} unchanged ({unchanged.rate}). "
            "Changes pay while under half are wrong, but users report only some mistakes."
        )

    @property
    def reports(self) -> str:
        spam, ham, withdrawn = (self.counts[name] for name in ("reported:spam", "reported:ham", ledger.WITHDRAWN))
        return f"{spam:,} as spam, {ham:,} as ham; {withdrawn:,} withdrawn since"

    @property
    def room(self) -> str:
        entries, records, exact = self.size
        return f"{'' if exact else 'about '}{plural(entries, 'entry', 'entries')} and {plural(records, 'record')}"

    @property
    def latest(self) -> list[ChangedVerdict]:
        return sorted((change for day in self.days for change in day.changes), reverse=True)[:_LISTED]

    @property
    def most_moved(self) -> list[Moved]:
        to_ham, to_spam = Counter[str](), Counter[str]()
        for day in self.days:
            for address, (rescued, caught) in day.senders.items():
                to_ham[address] += rescued
                to_spam[address] += caught
        return [Moved(name, to_ham[name], to_spam[name]) for name, _ in (to_ham + to_spam).most_common(_LISTED)]

    def as_json(self) -> dict[str, Any]:
        return {
            **_figures(self.counts),
            "entries": self.size.entries,
            "records": self.size.records,
            "size_is_exact": self.size.exact,
            "latest": [change._asdict() for change in self.latest],
            "senders": [sender._asdict() for sender in self.most_moved],
            "mode": "watch" if self.is_watching else "act",
            "watch": self.watch._asdict(),
            "outliers": [one._asdict() for one in self.outliers],
            "days": [{"date": date(day.number * DAY), **_figures(day.counts)} for day in self.days],
        }


def _conclusion(changed: int, wrong: int, reports: int) -> str:
    """Claim only what chance cannot explain: a share of n verdicts is good to about 1/sqrt(n) either way.

    Reports miss mistakes, so the true share of wrong changes is at least the reported one. Harm therefore
    needs only a share above a half. Help needs users who do report, and a share that would stay under a
    half even if they reported only every second mistake.
    """
    reported_share, margin = wrong / changed, changed**-0.5
    if reported_share - margin > 1 / 2:
        return "It is doing harm"
    if reports >= _FEWEST_REPORTS and reported_share + margin < 1 / 4:
        return "It seems to help"
    return "It is too early to judge" if reports < _FEWEST_REPORTS or margin > 0.1 else "It is unclear whether it helps"


def judged(counts: Counter[str]) -> int:
    return counts[ledger.MESSAGES] - sum(_under(counts, ledger.SKIPPED).values())


def reported(counts: Counter[str]) -> int:
    return sum(_under(counts, ledger.REPORTED).values())


def date(when: float, form: str = "%Y-%m-%d") -> str:
    return time.strftime(form, time.gmtime(when))


def share(part: int, whole: int) -> str:
    return f"{part / whole:.1%}" if 0 <= part <= whole > 0 else "-"


def _under(counts: Counter[str], start: str) -> dict[str, int]:
    return {name.removeprefix(start): count for name, count in counts.items() if name.startswith(start)}


def _figures(counts: Counter[str]) -> dict[str, Any]:
    kinds = (ledger.TO_HAM, ledger.TO_SPAM, ledger.UNCHANGED)
    return {
        "messages": counts[ledger.MESSAGES],
        "judged": judged(counts),
        "skipped": {reason.value: counts[ledger.SKIPPED + reason.value] for reason in Skip},
        "spam_to_ham": counts[ledger.TO_HAM],
        "ham_to_spam": counts[ledger.TO_SPAM],
        "reports": reported(counts),
        "withdrawn": counts[ledger.WITHDRAWN],
        "contradicted": {kind: counts[ledger.CONTRADICTED + kind] for kind in kinds},
    }


def lines(summary: Summary) -> Iterator[str]:
    counts = summary.counts
    messages = counts[ledger.MESSAGES]
    yield f"awl-milter, {summary.period}"
    yield ""
    for finding in summary.findings:
        yield from textwrap.wrap(finding, NARROWEST - 1)
        yield ""
    for heading, changes in summary.doubtful:
        yield heading
        for one in changes:
            yield _with_address(f"  {date(one.time, '%m-%d %H:%M')}  {one.queue_id:<11}  ", one.sender)
            yield _with_address(f"{'to':>26}  ", ", ".join(one.to))
        yield ""
    yield f"{'Messages':<30}{messages:>13,}"
    yield f"{'  judged':<30}{judged(counts):>13,}{share(judged(counts), messages):>9}"
    for reason, count in summary.skipped:
        yield f"{'  skipped: ' + reason:<30}{count:>13,}{share(count, messages):>9}"
    yield ""
    yield f"{'Verdicts':<43}{'contradicted by a report':>28}"
    for group in summary.groups:
        yield f"  {group.label:<28}{group.messages:>13,}{group.contradicted:>19,}{group.rate:>9}"
    yield ""
    yield f"Reports: {reported(counts):,} ({summary.reports})"
    yield f"List:    {summary.room}"
    for outlier in summary.outliers:
        yield ""
        yield from textwrap.wrap(printable(outlier.words), NARROWEST - 1, break_on_hyphens=False)
    if latest := summary.latest:
        yield ""
        yield "Latest changed verdicts"
        for change in latest:
            scores = f"{change.score:.1f} > {change.adjusted:.1f}"
            start = f"  {date(change.time, '%m-%d %H:%M')}  {'spam' if change.spam else 'ham':<4} {scores:>12}  "
            yield _with_address(f"{start}{shortened(change.queue_id, 15):<11} ", change.address)
    if senders := summary.most_moved:
        yield ""
        yield "Senders whose verdicts changed most often"
        yield f"{'to ham':>8}{'to spam':>9}"
        for sender in senders:
            yield _with_address(f"{sender.spam_to_ham:>8,}{sender.ham_to_spam:>9,}  ", sender.address)


def _with_address(start: str, address: str) -> str:
    return start + shortened(printable(address), NARROWEST - len(start), 10)

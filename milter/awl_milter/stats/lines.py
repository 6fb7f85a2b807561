"""A summary as text of 80 columns."""

import textwrap
from collections.abc import Iterator

from awl_milter.stats import ledger
from awl_milter.stats.summary import Summary, date, judged, reported, share
from awl_milter.text.columns import NARROWEST, shortened
from awl_milter.text.strings import printable


def lines(summary: Summary) -> Iterator[str]:
    counts = summary.counts
    messages = counts[ledger.MESSAGES]
    yield f"awl-milter, {summary.period}"
    yield ""
    yield from textwrap.wrap(summary.finding, NARROWEST - 1)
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

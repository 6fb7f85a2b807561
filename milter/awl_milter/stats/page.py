"""A summary as one page of HTML, fit to be mailed.

Mail readers drop scripts, style sheets and SVG, so the charts are tables with inline styles. The page
is ASCII in short lines, so that it needs no transfer encoding.
"""

from collections.abc import Callable, Iterable, Sequence
from html import escape

from awl.history import DAY
from awl_milter.stats import ledger
from awl_milter.stats.journal import Change
from awl_milter.stats.ledger import Day
from awl_milter.stats.summary import Summary, date, judged, reported, share
from awl_milter.text import printable

_HEIGHT = 110
_BLUE, _GREY, _GREEN, _ORANGE = "#3b6ea5", "#b4bcc6", "#1b8a6b", "#d9730d"
_SMALL = "font-size:12px;color:#59636e"
_Series = tuple[str, str, Callable[[Day], int]]


def page(summary: Summary) -> str:
    counts, days = summary.counts, summary.days
    messages = counts[ledger.MESSAGES]
    fates = [("judged", judged(counts)), *((f"skipped: {reason}", count) for reason, count in summary.skipped)]
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>awl-milter, {summary.period}</title></head>",
        '<body style="margin:0;background:#fff;color:#1f2328;font:15px/1.45 Helvetica,Arial,sans-serif">',
        '<div style="max-width:720px;margin:0 auto;padding:16px">',
        f'<h1 style="font-size:22px;margin:0">awl-milter</h1><p style="margin:0;{_SMALL}">{summary.period}</p>',
        *(f'<p style="background:#f1f4f8;padding:12px">{escape(text)}</p>' for text in summary.findings),
        *(_heading(heading) + _doubtful(changes) for heading, changes in summary.doubtful),
        _heading("Verdicts"),
        _table(
            ("", "#messages", "#contradicted by a report", "#share"),
            ((group.label, group.messages, group.contradicted, group.rate) for group in summary.groups),
        ),
        _chart(days, _counted("spam to ham", _GREEN, ledger.TO_HAM), _counted("ham to spam", _ORANGE, ledger.TO_SPAM)),
        _heading(f"Messages: {messages:,}"),
        _table(("", "#messages", "#share"), ((name, count, share(count, messages)) for name, count in fates)),
        _chart(
            days,
            ("judged", _BLUE, lambda day: judged(day.counts)),
            ("skipped", _GREY, lambda day: day.counts[ledger.MESSAGES] - judged(day.counts)),
        ),
        _heading(f"Reports: {reported(counts):,}"),
        f'<p style="margin:0">{summary.reports}</p>',
        *(f"<p>{escape(printable(outlier.words))}</p>" for outlier in summary.outliers),
        _chart(days, _counted("as ham", _GREEN, "reported:ham"), _counted("as spam", _ORANGE, "reported:spam")),
    ]
    if latest := summary.latest:
        rows = (
            (
                date(one.time, "%m-%d %H:%M"),
                one.address,
                f"{one.score:.1f}",
                f"{one.adjusted:.1f}",
                "spam" if one.spam else "ham",
                one.queue_id,
            )
            for one in latest
        )
        parts += (
            _heading("Latest changed verdicts"),
            _table(("time", "sender", "#score", "#became", "now", "queue id"), rows),
        )
        parts += (
            _heading("Senders whose verdicts changed most often"),
            _table(("sender", "#to ham", "#to spam"), summary.most_moved),
        )
    parts.append(f'<p style="{_SMALL}">The list holds {summary.room}.</p></div></body></html>\n')
    return "\n".join(parts).encode("ascii", "xmlcharrefreplace").decode()


def _doubtful(changes: Iterable[Change]) -> str:
    rows = ((date(one.time, "%m-%d %H:%M"), one.sender, ", ".join(one.to[:1]), one.queue_id) for one in changes)
    return _table(("time", "sender", "recipient", "queue id"), rows)


def _counted(label: str, colour: str, name: str) -> _Series:
    return label, colour, lambda day: day.counts[name]


def _heading(text: str) -> str:
    return f'<h2 style="font-size:17px;margin:26px 0 6px">{text}</h2>'


def _table(heads: Sequence[str], rows: Iterable[Sequence[str | int]]) -> str:
    """A head that starts with # is that of a column of figures."""

    def row(tag: str, values: Iterable[str | int], style: str) -> str:
        cells = []
        for head, value in zip(heads, values, strict=True):
            text = f"{value:,}" if isinstance(value, int) else escape(printable(value))
            breaks = "word-break:break-all" if head == "sender" else "" if len(head) > 12 else "white-space:nowrap"
            align = "right" if head.startswith("#") else "left"
            cells.append(f'<{tag} align="{align}" style="padding:3px 6px;{style};{breaks}">{text}</{tag}>\n')
        return f"<tr>{''.join(cells)}</tr>"

    top = row("th", (head.removeprefix("#") for head in heads), f"font-weight:normal;{_SMALL}")
    body = "".join(row("td", values, "border-top:1px solid #e1e5ea") for values in rows)
    return f'<table width="100%" style="border-collapse:collapse;font-size:14px">{top}{body}</table>'


def _chart(days: Sequence[Day], *series: _Series) -> str:
    """A stacked bar a day."""
    most = max(sum(count(day) for _, _, count in series) for day in days)
    bars = []
    for day in days:
        parts = [(label, colour, count(day)) for label, colour, count in series]
        title = f"{date(day.number * DAY)}: " + ", ".join(f"{count:,} {label}" for label, _, count in parts)
        blocks = "".join(
            f'<div style="height:{max(round(_HEIGHT * count / most), 1)}px;background:{colour}"></div>'
            for _, colour, count in reversed(parts)
            if count
        )
        bars.append(f'<td valign="bottom" title="{title}" style="padding:0 1px">{blocks}</td>\n')
    legend = " &nbsp; ".join(f'<span style="color:{colour}">&#9632;</span> {label}' for label, colour, _ in series)
    first, last = date(days[0].number * DAY), date(days[-1].number * DAY)
    return (
        f'<table width="100%" style="margin-top:14px;{_SMALL}"><tr><td>By day, up to {most:,}</td>\n'
        f'<td align="right">{legend}</td></tr></table>\n'
        '<table width="100%" style="table-layout:fixed;border-collapse:collapse;'
        f'border-top:1px dotted {_GREY};border-bottom:1px solid {_GREY}">'
        f'<tr style="height:{_HEIGHT + 2}px">\n{"".join(bars)}</tr></table>\n'
        f'<table width="100%" style="{_SMALL}"><tr><td>{first}</td><td align="right">{last}</td></tr></table>'
    )

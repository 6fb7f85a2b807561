"""Compares verdicts with what the admin knows the mail to be."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar

from awl.stores.errors import import_driver
from awl.verdict import Verdict, is_spam
from awl_milter.errors import ConfigError
from awl_milter.text import plural, points, printable, read_text

T = TypeVar("T")
_PLOT_FORMATS = (".png", ".svg", ".pdf")


class _Outcome(NamedTuple):
    spam: bool
    before: float
    after: float


def read_labels(path: str) -> list[bool]:
    """True for spam. Blank lines and comments are passed over."""
    try:
        lines = read_text(path).split("\n")
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    labels = []
    for number, line in enumerate(lines, 1):
        if word := line.partition("#")[0].strip().strip('"').lower():
            if word not in ("ham", "spam"):
                raise ConfigError(f"{path}, line {number}: expected ham or spam, not {word[:40]!r}")
            labels.append(word == "spam")
    return labels


def labelled(messages: Iterable[T], labels: list[bool], path: str) -> Iterator[tuple[T, bool]]:
    count = 0
    for count, message in enumerate(messages, 1):
        if count > len(labels):
            raise ConfigError(f"{path} has {len(labels)} labels, but there are more messages")
        yield message, labels[count - 1]
    if count < len(labels):
        raise ConfigError(f"{path} has {len(labels)} labels, but there are {count} messages")


class Evaluation:
    def __init__(self, required: float, plot: str | None = None) -> None:
        if plot is not None:  # found out now, not after a long run
            import_driver("matplotlib", "plot")
            if not plot.lower().endswith(_PLOT_FORMATS):
                raise ConfigError(f"{plot}: a plot's name must end in {', '.join(_PLOT_FORMATS)}")
            if not os.path.isdir(os.path.dirname(plot) or "."):
                raise ConfigError(f"{plot}: there is no such folder")
        self._required, self._plot = required, plot
        self._outcomes: list[_Outcome] = []
        self._changed: list[str] = []
        self._unscored = 0
        self.reports = 0

    def count(self, source: str, verdict: Verdict, spam: bool) -> bool:
        """Returns whether the adjusted verdict is wrong. A message without a score has none."""
        before, after = verdict.score, verdict.adjusted
        if before is None or after is None:
            self._unscored += 1
            return False
        self._outcomes.append(_Outcome(spam, before, after))
        wrong = is_spam(after, self._required) != spam
        if is_spam(before, self._required) != is_spam(after, self._required):
            self._changed.append(
                f"  {'now wrong' if wrong else 'now right'}  {'spam' if spam else 'ham ':4}"
                f"{points(before):>9} ->{points(after):>8}  {printable(f'{source}  {verdict.key}')}"
            )
        return wrong

    def _scores(self, when: str) -> list[tuple[float, bool]]:
        return [(getattr(outcome, when), outcome.spam) for outcome in self._outcomes]

    def summary(self) -> str:
        lines = [f"{plural(len(self._changed), 'verdict')} changed{':' if self._changed else '.'}", *self._changed]
        if self._unscored:
            lines.append(f"Left out for want of a score: {plural(self._unscored, 'message')}.")
        if self.reports:
            lines.append(f"Reported: {plural(self.reports, 'wrong verdict')}.")
        lines.append(f"Wrong verdicts at {self._required} on {plural(len(self._outcomes), 'message')}:")
        for when in ("before", "after"):
            wrong = [spam for score, spam in self._scores(when) if is_spam(score, self._required) != spam]
            kinds = f"{plural(wrong.count(False), 'false positive')}, {plural(wrong.count(True), 'false negative')}"
            lines.append(f"  {when + ':':7} {len(wrong)} ({kinds})")
        return "\n".join(lines)

    def draw(self) -> None:
        if self._plot is not None:
            from awl_milter.plot import draw

            curves = {"scanner alone": self._scores("before"), "adjusted": self._scores("after")}
            draw(self._plot, curves, self._required)

"""Compares verdicts with what the admin knows the mail to be."""

import math
import os
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from awl.stores.errors import import_driver
from awl.verdict import Verdict, is_spam
from awl_milter.errors import ConfigError
from awl_milter.saved import rows
from awl_milter.text import plural, read_text

T = TypeVar("T")
_PLOT_FORMATS = (".png", ".svg", ".pdf")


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


def best_threshold(scores: Sequence[tuple[float, bool]], usual: float, most_false_positives: float = math.inf) -> float:
    """The one with the fewest wrong verdicts, and among equals the nearest to the usual one.

    It is in tenths, as an admin would set it: a finer one only fits the sample's accidents.
    """
    ham, spam = (sorted(round(score, 3) for score, label in scores if label == kind) for kind in (False, True))
    tenths = {math.floor(round(score * 10, 2)) + step for score in {*ham, *spam} for step in (0, 1)}

    def cost(threshold: float) -> tuple[bool, int, float, float]:
        false_positives = len(ham) - bisect_left(ham, threshold)
        wrong = false_positives + bisect_left(spam, threshold)
        return false_positives > most_false_positives, wrong, abs(threshold - usual), -threshold

    return min({usual, *(tenth / 10 for tenth in tenths)}, key=cost)


def fair_threshold(scores: Sequence[tuple[float, bool]], usual: float, false_positives: int) -> float:
    """The best with about as few false positives: one more than these, or as many as at the usual threshold."""
    as_usual = sum(is_spam(score, usual) and not spam for score, spam in scores)
    return best_threshold(scores, usual, max(false_positives + 1, as_usual))


def _tally(wrong: list[bool]) -> str:
    """From the labels of the messages that were misfiled."""
    kinds = f"{plural(wrong.count(False), 'false positive')}, {plural(wrong.count(True), 'false negative')}"
    return f"{len(wrong)} ({kinds})"


class Evaluation:
    def __init__(self, required: float, plot: str | None = None) -> None:
        if plot is not None:  # found out now, not after a long run
            import_driver("matplotlib", "plot")
            if not plot.lower().endswith(_PLOT_FORMATS):
                raise ConfigError(f"{plot}: a plot's name must end in {', '.join(_PLOT_FORMATS)}")
            if not os.path.isdir(os.path.dirname(plot) or "."):
                raise ConfigError(f"{plot}: there is no such folder")
        self._required, self._plot = required, plot
        self._outcomes: list[tuple[Verdict, bool]] = []
        self._changed: list[tuple[str, Verdict, bool]] = []
        self._unscored = 0
        self.reports = self.late_reports = 0

    def count(self, source: str, verdict: Verdict, spam: bool) -> bool:
        """Returns whether the message would be misfiled. One that nobody judged is left out."""
        if verdict.spam is None:
            self._unscored += 1
            return False
        self._outcomes.append((verdict._replace(sender=None, influences=None, evidence=(), seal=None), spam))
        if verdict.was_spam != verdict.spam:
            self._changed.append((source, verdict, spam))
        return verdict.spam != spam

    @property
    def _threshold(self) -> float | None:
        """The one that all the scores were held against, if there is one."""
        used = {verdict.required for verdict, _ in self._outcomes if verdict.score is not None} or {self._required}
        return used.pop() if len(used) == 1 else None

    def _scores(self, adjusted: bool) -> list[tuple[float, bool]]:
        """Moved so that all have the same threshold. A verdict that stands is beyond any."""
        common = self._required if (shared := self._threshold) is None else shared
        scores = []
        for verdict, spam in self._outcomes:
            score = verdict.adjusted if adjusted else verdict.score
            if score is None or verdict.standing is not None:
                score = math.inf if verdict.standing else -math.inf
            scores.append((score + (common - verdict.required), spam))
        return scores

    def changes(self, columns: int) -> str:
        heading = f"{plural(len(self._changed), 'verdict')} changed{':' if self._changed else '.'}"
        return "\n".join([heading, *(rows.change(*changed, columns) for changed in self._changed)])

    def summary(self) -> str:
        lines = []
        if self._unscored:
            lines.append(f"Left out for want of a score: {plural(self._unscored, 'message')}.")
        if self.reports:
            lines.append(f"Reported: {plural(self.reports, 'wrong verdict')}.")
        if self.late_reports:
            lines.append(f"Not yet due when the mail ended: {plural(self.late_reports, 'report')}.")
        at = "each message's own threshold" if self._threshold is None else self._threshold
        lines.append(f"Wrong verdicts at {at} on {plural(len(self._outcomes), 'message')}:")
        for when in ("before", "after"):
            wrong = [spam for v, spam in self._outcomes if (v.spam if when == "after" else v.was_spam) != spam]
            lines.append(f"  {when + ':':7} {_tally(wrong)}")
        movable = [(v.score, spam) for v, spam in self._outcomes if v.score is not None and v.standing is None]
        if movable:
            usual = self._required if self._threshold is None else self._threshold
            junked = sum(bool(v.spam) for v, spam in self._outcomes if not spam and v.standing is None)
            for words, best in (
                ("at its best fixed threshold", best_threshold(movable, usual)),
                ("at its best with about as few false positives", fair_threshold(movable, usual, junked)),
            ):
                wrong = [spam for v, spam in self._outcomes if v._replace(required=best).was_spam != spam]
                lines += [f"  scanner alone {words}, {best}:", f"{'':10}{_tally(wrong)}"]
        return "\n".join(lines)

    def draw(self) -> None:
        if self._plot is not None:
            from awl_milter.saved.plot import draw

            curves = {"scanner alone": self._scores(False), "adjusted": self._scores(True)}
            draw(self._plot, curves, self._required if self._threshold is None else self._threshold)

"""Draws spam caught against false positives. It is loaded only for --plot, since matplotlib is large and optional."""

from collections.abc import Mapping, Sequence
from itertools import groupby

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from awl.verdict import is_spam

Scores = Sequence[tuple[float, bool]]
"""Each message's score, and whether it is spam."""


def curve(scores: Scores) -> list[tuple[int, int]]:
    """False positives and spam caught, at each threshold from the highest down."""
    steps = [(0, 0)]
    for _, tied in groupby(sorted(scores, reverse=True), key=lambda pair: pair[0]):
        labels = [spam for _, spam in tied]
        steps.append((steps[-1][0] + labels.count(False), steps[-1][1] + labels.count(True)))
    return steps


def draw(path: str, curves: Mapping[str, Scores], required: float) -> None:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    widest = 0
    for name, scores in curves.items():
        all_spam = sum(spam for _, spam in scores) or 1
        steps = curve(scores)
        flagged = [spam for score, spam in scores if is_spam(score, required)]
        (line,) = axes.plot([x for x, _ in steps], [100 * y / all_spam for _, y in steps], label=name)
        axes.plot(flagged.count(False), 100 * flagged.count(True) / all_spam, "o", color=line.get_color())
        widest = max(widest, flagged.count(False))
    axes.set(
        xlabel="false positives (ham marked as spam)",
        ylabel="spam caught, %",
        title=f"Each threshold; the dots are at {required}",
        xlim=(0, max(4 * widest, 10)),
        ylim=(0, 101),
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)

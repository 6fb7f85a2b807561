"""Wrong verdicts on labelled mail, and how the reputation model's constants are chosen."""

from __future__ import annotations

import itertools
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from awl.judge import Scorer
from awl.models.reputation import ReputationModel, Tuning
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.stores.overlay import OverlayStore
from awl.verdict import is_spam
from awl_milter.saved.evaluation import read_labels
from awl_milter.saved.mail import SavedMail
from awl_milter.settings.declared import Config
from bench.common import FILE, spamassassin

_FOLDS = 5
_GRID = {
    "k": (1.0, 2.0, 4.0),
    "ceiling": (5.0, 10.0),
    "report_distance": (10.0, 15.0, 20.0),
    "wide_raise": (0.0, 0.5, 1.0, 1.5, 2.0),
}
_Case = tuple[Facts, bool]


def _cases(mail: Path, labels: Path) -> list[_Case]:
    facts = (facts for _, facts in SavedMail(Config(), timed=True).read([str(mail)]))
    return list(zip(facts, read_labels(str(labels)), strict=True))


def _scores(cases: Sequence[_Case], scorer: Scorer, reported: int | None) -> list[float]:
    """Wrong verdicts are reported on the even (0) or the odd (1) messages, or on none."""
    store, scores = OverlayStore(), []
    for number, (facts, spam) in enumerate(cases, 1):
        scores.append(scorer.decide(facts, store).adjusted or 0.0)
        if number % 2 == reported and facts.sender and is_spam(scores[-1], 5) != spam:
            scorer.report(facts, spam, store)
    return scores


def _tally(cases: Sequence[_Case], scores: Iterable[float]) -> str:
    wrong = [spam for (_, spam), score in zip(cases, scores, strict=True) if is_spam(score, 5) != spam]
    return f"{len(wrong)} ({wrong.count(False)} + {wrong.count(True)})"


@click.command()
@click.argument("mail", type=FILE)
@click.argument("labels", type=FILE)
@click.option("--no-peers", is_flag=True, help="Do not run SpamAssassin's AWL and TxRep.")
def accuracy(mail: Path, labels: Path, no_peers: bool) -> None:
    """Wrong verdicts at 5.0 (false positives + false negatives), without and with reports."""
    cases = _cases(mail, labels)
    row = "{:<22}{:<18}{}".format
    print(row("scanner alone", _tally(cases, (facts.score or 0 for facts, _ in cases)), ""))
    for plugin in () if no_peers else ("awl", "txrep"):
        runs = (spamassassin(plugin, mail, given) for given in (None, labels))
        print(row(f"SpamAssassin {plugin}", *(_tally(cases, (line["adjusted"] for line in run)) for run in runs)))
    for model in ("awl", "reputation"):
        scorer = Scorer(Policy(model=model))
        print(row(f"model = {model}", *(_tally(cases, _scores(cases, scorer, reported)) for reported in (None, 0))))


def _mistakes(cases: Sequence[_Case], tuned: Tuning | None) -> Counter[tuple[int, int | None, bool]]:
    """By the sender's fold, the reports given, and whether it was spam. None is the scanner alone."""
    policy = Policy(model="reputation", factor=0.5 if tuned else 0)
    scorer = Scorer(policy, ReputationModel(policy, tuned))
    found: Counter[tuple[int, int | None, bool]] = Counter()
    for reported in (None, 0, 1):
        for (facts, spam), score in zip(cases, _scores(cases, scorer, reported), strict=True):
            if is_spam(score, 5) != spam:
                address = facts.sender.slot.address if facts.sender else ""
                found[zlib.crc32(ascii(address).encode()) % _FOLDS, reported, spam] += 1
    return found


@click.command()
@click.argument("mail", type=FILE)
@click.argument("labels", type=FILE)
def tuning(mail: Path, labels: Path) -> None:
    """Choose the constants by five-fold cross-validation over senders.

    All mail is replayed, in order, under each set of constants. The set with the fewest mistakes
    on four folds, among those with no more false positives there than the scanner, is then
    judged by its mistakes on the fifth.
    """
    cases = _cases(mail, labels)
    grid = [replace(Tuning(), **dict(zip(_GRID, values, strict=True))) for values in itertools.product(*_GRID.values())]
    with ProcessPoolExecutor() as pool:
        found = dict(zip(grid, pool.map(partial(_mistakes, cases), grid, chunksize=10), strict=True))
    scanner = _mistakes(cases, None)

    def best(folds: Sequence[int]) -> Tuning:
        def cost(tuned: Tuning) -> tuple[int, int]:
            extra = (sum(found[tuned][f, run, False] - scanner[f, run, False] for f in folds) for run in (None, 0, 1))
            return max(0, *extra), sum(count for key, count in found[tuned].items() if key[0] in folds)

        return min(grid, key=cost)

    def named(tuned: Tuning) -> str:
        return " ".join(f"{name}={getattr(tuned, name):g}" for name in _GRID)

    held_out: Counter[tuple[int | None, bool]] = Counter()
    for fold in range(_FOLDS):
        chosen = best([other for other in range(_FOLDS) if other != fold])
        print(f"without fold {fold}: {named(chosen)}")
        held_out.update({key[1:]: count for key, count in found[chosen].items() if key[0] == fold})
    print(f"all folds:      {named(best(range(_FOLDS)))}\nshipped:        {named(Tuning())}")
    for run, name in ((None, "no reports"), (0, "even messages reported"), (1, "odd messages reported")):
        positives, negatives = held_out[run, False], held_out[run, True]
        print(f"held out, {name}: {positives + negatives} ({positives} + {negatives})")

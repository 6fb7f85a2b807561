"""Wrong verdicts on labelled mail, and how the reputation model's constants are chosen."""

import itertools
import random
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click

from awl.judge import Scorer
from awl.models.reputation import ReputationModel
from awl.models.weighing import Tuning
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.stores.overlay import OverlayStore
from awl.verdict import is_spam
from awl_milter.saved.evaluation import read_labels
from awl_milter.saved.mail import SavedMail
from awl_milter.settings.declared import Config
from bench.common import FILE, spamassassin

_FOLDS = 5
_GRID = [Tuning(*values) for values in itertools.product((0.15, 0.2, 0.25), (3, 4, 6), (0.1, 0.2), (0.5, 1, 1.5))]
_Case = tuple[Facts, bool]


class _Reports(NamedTuple):
    """Mistakes on every so many messages are reported, so many hours late."""

    every: int = 0
    hours: float = 0
    first: int = 0
    false: float = 0
    """The part of the rightly judged mail that is reported too."""
    by_users: bool = False


_RUNS = {
    "no reports": _Reports(),
    "every 10th": _Reports(10),
    "every 2nd": _Reports(2),
    "every 2nd, 6 h late": _Reports(2, 6),
    "every 2nd, the odd ones": _Reports(2, first=1),
    "every 2nd, 1% false": _Reports(2, false=0.01),
    "every 2nd, by 20 users": _Reports(2, by_users=True),
}
_TUNED_ON = list(_RUNS)[:5]


def _cases(mail: Path, labels: Path, model: str = "reputation") -> list[_Case]:
    facts = (facts for _, facts in SavedMail(Config(policy=Policy(model=model)), timed=True).read([str(mail)]))
    return list(zip(facts, read_labels(str(labels)), strict=True))


def _scores(cases: Sequence[_Case], scorer: Scorer, plan: _Reports) -> list[float]:
    store, scores, chance = OverlayStore(), [], random.Random(1)
    waiting: deque[tuple[Facts, bool, str | None]] = deque()
    for number, (facts, spam) in enumerate(cases, 1):
        while waiting and (not plan.hours or waiting[0][0].time + plan.hours * 3600 <= facts.time):
            reported, as_spam, by = waiting.popleft()
            scorer.report(reported, as_spam, store, by)
        user = f"user{chance.randrange(20)}@example.net" if plan.by_users else None
        scores.append(scorer.decide(facts._replace(recipients=[user] if user else []), store).adjusted or 0.0)
        wrong = is_spam(scores[-1], 5) != spam
        if (
            plan.every
            and facts.sender
            and (number % plan.every == plan.first if wrong else chance.random() < plan.false)
        ):
            waiting.append((facts, spam if wrong else not spam, user))
    return scores


def _tally(cases: Sequence[_Case], scores: Iterable[float]) -> str:
    wrong = [spam for (_, spam), score in zip(cases, scores, strict=True) if is_spam(score, 5) != spam]
    return f"{len(wrong)} ({wrong.count(False)} + {wrong.count(True)})"


@click.command()
@click.argument("mail", type=FILE)
@click.argument("labels", type=FILE)
@click.option("--scores", type=FILE, help="Another scanner's scores for the same mail, a line a message.")
@click.option("--no-peers", is_flag=True, help="Do not run SpamAssassin's AWL and TxRep.")
def accuracy(mail: Path, labels: Path, scores: Path | None, no_peers: bool) -> None:
    """Wrong verdicts at 5.0 (false positives + false negatives), without and with reports."""
    models = {model: _cases(mail, labels, model) for model in ("awl", "reputation")}
    if scores:
        others = list(map(float, scores.read_text().split()))
        for cases in models.values():
            cases[:] = [(facts._replace(score=new), spam) for (facts, spam), new in zip(cases, others, strict=True)]
    cases, row = models["awl"], "{:<26}{:<18}{}".format
    print(row("scanner alone", _tally(cases, (facts.score or 0 for facts, _ in cases)), ""))
    for plugin in () if no_peers or scores else ("awl", "txrep"):
        runs = (spamassassin(plugin, mail, given) for given in (None, labels))
        found = [_tally(cases, (line["adjusted"] for line in run)) for run in runs]
        print(row(f"SpamAssassin {plugin}", found[0], f"{found[1]} with every 2nd"))
    print(row("", *models))
    for name, plan in _RUNS.items():
        print(row(name, *(_tally(mail, _scores(mail, Scorer(Policy(model=m)), plan)) for m, mail in models.items())))


def _mistakes(cases: Sequence[_Case], tuned: Tuning | None) -> Counter[tuple[int, str, bool]]:
    """By the sender's fold, the run, and whether it was spam. None is the scanner alone."""
    policy = Policy(model="reputation", factor=0.5 if tuned else 0)
    scorer = Scorer(policy, ReputationModel(policy, tuned))
    found: Counter[tuple[int, str, bool]] = Counter()
    for run in _TUNED_ON:
        for (facts, spam), score in zip(cases, _scores(cases, scorer, _RUNS[run]), strict=True):
            if is_spam(score, 5) != spam:
                address = facts.sender.slot.address if facts.sender else ""
                found[zlib.crc32(ascii(address).encode()) % _FOLDS, run, spam] += 1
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
    with ProcessPoolExecutor() as pool:
        found = dict(zip(_GRID, pool.map(partial(_mistakes, cases), _GRID, chunksize=4), strict=True))
    scanner = _mistakes(cases, None)

    def best(folds: Sequence[int]) -> Tuning:
        def cost(tuned: Tuning) -> tuple[int, int]:
            extra = (sum(found[tuned][f, run, False] - scanner[f, run, False] for f in folds) for run in _TUNED_ON)
            return max(0, *extra), sum(count for key, count in found[tuned].items() if key[0] in folds)

        return min(_GRID, key=cost)

    held_out: Counter[tuple[str, bool]] = Counter()
    for fold in range(_FOLDS):
        chosen = best([other for other in range(_FOLDS) if other != fold])
        print(f"without fold {fold}: {chosen}")
        held_out.update({key[1:]: count for key, count in found[chosen].items() if key[0] == fold})
    print(f"all folds:      {best(range(_FOLDS))}\nshipped:        {Tuning()}")
    for run in _TUNED_ON:
        positives, negatives = held_out[run, False], held_out[run, True]
        print(f"held out, {run}: {positives + negatives} ({positives} + {negatives})")

"""Wrong verdicts on labelled mail, with the settings that `setup` gives a new list, and with users' reports.

The mail's own dates decide when a report is made. Unless a run says so, nothing fades, as if it all came in one day.
"""

import random
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import click

from awl.judge import Scorer
from awl.key import to_bytes
from awl.models.evidence import Tuning
from awl.models.reputation import ReputationModel
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.stores.overlay import OverlayStore
from awl_milter.saved.evaluation import fair_threshold, read_labels
from awl_milter.saved.mail import SavedMail
from awl_milter.saved.mailboxes import Stored, junk_last, read_stored, warm_start
from awl_milter.settings.declared import Config
from bench.common import FILE, spamassassin

_SETUP = Policy(model="reputation", origin="trusted", count_once=True)
_REPORT_DELAY = 6 * 3600
_NOW = time.time()
_CARELESS = "user0@example.test"
_Case = tuple[Facts, bool]


class _Run(NamedTuple):
    """So many users report one in so many missed spams, good messages in Junk, and good messages in the inbox."""

    users: int = 20
    missed: int = 2
    junked: int = 20
    wrongly: int = 0
    careless: str = ""
    """Halfway, one user moves all their mail there. Only the others' mail after that counts."""
    start: float = 0.0
    end: float = 1.0
    fades: bool = False
    model: str = "reputation"
    warm: str = ""
    """The mail before `start` is in the users' mailboxes, with scores on "all" of it, on "spam", or on "flagged"."""


class _Result(NamedTuple):
    cases: list[_Case]
    verdicts: list[bool]
    firsts_junked: int


_UNAIDED = _Run(missed=0, junked=0)
_RUNS = {
    "no reports": _UNAIDED,
    "20 users": _Run(),
    **{f"{users} of them": _Run(users) for users in (1, 2, 3, 5)},
    **{f"careless: {folder}": _Run(5, careless=folder) for folder in ("nowhere", "junk", "inbox")},
    "1% false reports": _Run(wrongly=100),
    "history fades": _Run(fades=True),
    **{f"cold start at {start:.0%}": _Run(start=start) for start in (0.33, 0.66)},
    "cold start at 50%": _Run(start=0.5),
    **{f"warm, {scored} scored": _Run(start=0.5, warm=scored) for scored in ("spam", "flagged", "all")},
    "model = awl": _Run(model="awl"),
}


@cache
def _mail(path: Path, model: str = "reputation") -> list[Facts]:
    return [facts for _, facts in SavedMail(Config(policy=replace(_SETUP, model=model)), timed=True).read([str(path)])]


def _first_messages(path: Path | None) -> list[Facts]:
    """Each sender's first, if the scanner passed it."""
    first = {facts.sender.slot.address: facts for facts in reversed(_mail(path) if path else []) if facts.sender}
    return [facts for facts in first.values() if not facts.is_flagged]


def _warm_start(mail: Path, labels: Path, run: _Run, store: OverlayStore) -> None:
    """Users have sorted all of it rightly."""
    cases, chance, stored = (
        list(zip(_mail(mail, run.model), read_labels(str(labels)), strict=True)),
        random.Random(2),
        [],
    )
    for facts, spam in cases[: int(len(cases) * run.start)]:
        has_score = run.warm == "all" or (spam and (run.warm == "spam" or facts.is_flagged))
        names = [name for name in facts.headers.names() if has_score or name not in _SETUP.score.all_names]
        text = "".join(f"{name}: {value}\n" for name in names for value in facts.headers.all(name))
        stored.append(Stored(f"user{chance.randrange(run.users)}@example.test", "", spam, facts.time, to_bytes(text)))
    read = read_stored(junk_last(stored), _SETUP)
    warm_start(((one, facts._replace(time=_NOW)) for one, facts in read), _SETUP, store)


def _run(mail: Path, labels: Path, firsts: Path | None, run: _Run, tuned: Tuning | None = None) -> _Result:
    cases = list(zip(_mail(mail, run.model), read_labels(str(labels)), strict=True))
    cases = cases[int(len(cases) * run.start) : int(len(cases) * run.end)]
    policy = replace(_SETUP, model=run.model)
    scorer = Scorer(policy, ReputationModel(policy, tuned) if tuned else None)
    store, chance, now, result = OverlayStore(), random.Random(1), _NOW, _Result([], [], 0)
    if run.warm:
        _warm_start(mail, labels, run, store)
    waiting: deque[tuple[float, Facts]] = deque()
    hoarded: list[Facts] = []
    every = {(True, False): run.missed, (False, True): run.junked, (False, False): run.wrongly}
    seen = dict.fromkeys(every, 0)

    def move(copy: Facts) -> None:
        if copy.sender and copy.judged:
            scorer.report_by_user(copy._replace(time=now), not copy.judged.spam, store, copy.recipients[0])

    for number, (read, spam) in enumerate(cases):
        user, now = f"user{chance.randrange(run.users)}@example.test", read.time if run.fades else _NOW
        while waiting and waiting[0][0] <= read.time:
            move(waiting.popleft()[1])
        for copy in hoarded if number == len(cases) // 2 else ():
            if copy.judged and run.careless == ("inbox" if copy.judged.spam else "junk"):
                move(copy)
        facts = read._replace(recipients=[user], time=now)
        verdict = scorer.decide(facts, store)
        kind = spam, bool(verdict.spam)
        if not run.careless or (number >= len(cases) // 2 and user != _CARELESS):
            result.cases.append((facts, spam))
            result.verdicts.append(kind[1])
        seen[kind] = seen.get(kind, 0) + 1
        if every.get(kind) and seen[kind] % every[kind] == 0:
            waiting.append((read.time + _REPORT_DELAY, facts._replace(judged=verdict)))
        elif run.careless and user == _CARELESS:
            hoarded.append(facts._replace(judged=verdict))

    scorer.save_counts(store)
    alone = (facts._replace(recipients=[_CARELESS], time=now) for facts in _first_messages(firsts))
    judge = partial(ReputationModel, _SETUP, tuned)
    junked = sum(bool(Scorer(_SETUP, judge()).decide(facts, OverlayStore(store)).spam) for facts in alone)
    return result._replace(firsts_junked=junked)


def _tally(cases: Sequence[_Case], verdicts: Sequence[bool]) -> str:
    wrong = [spam for (_, spam), verdict in zip(cases, verdicts, strict=True) if verdict != spam]
    return f"{wrong.count(False)} + {wrong.count(True)}"


def _row(mail: Path, labels: Path, firsts: Path | None, run: _Run) -> list[str]:
    cases, verdicts, firsts_junked = _run(mail, labels, firsts if run.model == "reputation" else None, run)
    scores = [(facts.score or 0.0, spam) for facts, spam in cases]
    junked = sum(verdict and not spam for (_, spam), verdict in zip(cases, verdicts, strict=True))
    fair = fair_threshold(scores, float(_SETUP.score.required), junked)
    return [
        _tally(cases, verdicts),
        _tally(cases, [facts.is_flagged for facts, _ in cases]),
        f"{_tally(cases, [score >= fair for score, _ in scores])} at {fair}",
        f"{firsts_junked} of {len(_first_messages(firsts))}" if firsts and run.model == "reputation" else "",
    ]


@click.command()
@click.argument("mail", type=FILE)
@click.argument("labels", type=FILE)
@click.option(
    "--firsts", type=FILE, help="Good mail. After each run, count its senders' first messages that are junked."
)
@click.option("--peers", is_flag=True, help="Run SpamAssassin's AWL and TxRep too, without reports.")
def accuracy(mail: Path, labels: Path, firsts: Path | None, peers: bool) -> None:
    """Wrong verdicts (false positives + false negatives), without and with users' reports.

    The fair baseline is the scanner alone at its best fixed threshold with about as few false positives.
    """
    cases = list(zip(_mail(mail), read_labels(str(labels)), strict=True))
    row = "{:<22}{:<12}{:<12}{:<20}{}".format
    print(row("", "milter", "scanner", "fair baseline", "firsts junked" if firsts else ""))
    with ProcessPoolExecutor() as pool:
        for name, found in zip(_RUNS, pool.map(partial(_row, mail, labels, firsts), _RUNS.values()), strict=True):
            print(row(name, *found), flush=True)
    for plugin in ("awl", "txrep") if peers else ():
        scores = [line["adjusted"] for line in spamassassin(plugin, mail, None)]
        print(row(f"SpamAssassin {plugin}", _tally(cases, [score >= 5 for score in scores]), "", "", ""))


def _early_and_late(mail: Path, labels: Path, tuned: Tuning) -> list[str]:
    runs = (run._replace(start=start, end=end) for run in (_UNAIDED, _Run()) for start, end in ((0, 0.6), (0.6, 1)))
    return [_tally(*_run(mail, labels, None, run, tuned)[:2]) for run in runs]


@click.command()
@click.argument("mail", type=FILE)
@click.argument("labels", type=FILE)
def tuning(mail: Path, labels: Path) -> None:
    """Wrong verdicts with each of the model's constants a third smaller, and half as large again.

    Choose constants by the first 60% of the mail, and let the rest, from a cold start, show whether the choice holds.
    """
    shipped = Tuning()
    trials = {"shipped": shipped}
    for name in (field.name for field in fields(shipped)):
        for value in (getattr(shipped, name) * factor for factor in (2 / 3, 3 / 2)):
            trials[f"{name} = {value:.3g}"] = replace(shipped, **{name: value})
    row = ("{:<26}" + "{:<17}" * 4).format
    print(row("", "unaided, early", "late", "reports, early", "late"))
    with ProcessPoolExecutor() as pool:
        for name, found in zip(trials, pool.map(partial(_early_and_late, mail, labels), trials.values()), strict=True):
            print(row(name, *found))

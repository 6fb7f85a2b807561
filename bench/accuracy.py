"""Wrong verdicts on labelled mail, with the settings that `setup` gives a new list, and with users' reports."""

import random
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import click

from awl.judge import Scorer
from awl.models.reputation import ReputationModel
from awl.models.traits import Tuning
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.stores.overlay import OverlayStore
from awl_milter.saved.evaluation import read_labels
from awl_milter.saved.mail import SavedMail
from awl_milter.settings.declared import Config
from bench.common import FILE, spamassassin

_SETUP = Policy(model="reputation", origin="trusted", count_once=True)
_REPORT_DELAY = 6 * 3600
_EARLY_PART = 0.6
_Case = tuple[Facts, bool]


class _Users(NamedTuple):
    """So many users report one in so many missed spams, good messages in Junk, and good messages in the inbox."""

    number: int = 20
    missed: int = 2
    junked: int = 20
    wrongly: int = 0


_RUNS = {
    "no reports": _Users(missed=0, junked=0),
    "20 users": _Users(),
    "one user": _Users(number=1),
    "1% false reports": _Users(wrongly=100),
}


@cache
def _cases(mail: Path, labels: Path, policy: str = "reputation") -> list[_Case]:
    saved = SavedMail(Config(policy=replace(_SETUP, model=policy)), timed=True)
    return list(zip((facts for _, facts in saved.read([str(mail)])), read_labels(str(labels)), strict=True))


def _verdicts(cases: Sequence[_Case], scorer: Scorer, users: _Users) -> list[bool]:
    store, verdicts, chance = OverlayStore(), [], random.Random(1)
    waiting: deque[tuple[Facts, bool]] = deque()
    every = {(True, False): users.missed, (False, True): users.junked, (False, False): users.wrongly}
    seen = dict.fromkeys(every, 0)
    for read, spam in cases:
        facts = read._replace(recipients=[f"user{chance.randrange(users.number)}@example.net"])
        while waiting and waiting[0][0].time + _REPORT_DELAY <= facts.time:
            reported, as_spam = waiting.popleft()
            scorer.report_by_user(reported._replace(time=facts.time), as_spam, store, reported.recipients[0])
        verdict = scorer.decide(facts, store)
        verdicts.append(junked := bool(verdict.spam))
        if every.get((spam, junked)):
            seen[spam, junked] += 1
            if facts.sender and seen[spam, junked] % every[spam, junked] == 0:
                waiting.append((facts._replace(judged=verdict), not junked))
    return verdicts


def _tally(cases: Sequence[_Case], verdicts: Sequence[bool]) -> str:
    wrong = [spam for (_, spam), verdict in zip(cases, verdicts, strict=True) if verdict != spam]
    return f"{len(wrong)} ({wrong.count(False)} + {wrong.count(True)})"


@click.command()
@click.argument("mail", type=FILE)
@click.argument("labels", type=FILE)
@click.option("--peers", is_flag=True, help="Run SpamAssassin's AWL and TxRep too, without reports.")
def accuracy(mail: Path, labels: Path, peers: bool) -> None:
    """Wrong verdicts (false positives + false negatives), without and with users' reports."""
    cases, row = _cases(mail, labels), "{:<22}{:<18}{}".format
    print(row("scanner alone", _tally(cases, [facts.is_flagged for facts, _ in cases]), ""))
    for plugin in ("awl", "txrep") if peers else ():
        scores = [line["adjusted"] for line in spamassassin(plugin, mail, None)]
        print(row(f"SpamAssassin {plugin}", _tally(cases, [score >= 5 for score in scores]), ""))
    models = ("reputation", "awl")
    print(row("", *models))
    for name, users in _RUNS.items():
        runs = (_verdicts(_cases(mail, labels, m), Scorer(replace(_SETUP, model=m)), users) for m in models)
        print(row(name, *(_tally(cases, verdicts) for verdicts in runs)))


def _early_and_late(mail: Path, labels: Path, tuned: Tuning) -> list[str]:
    cases, found = _cases(mail, labels), []
    split = round(len(cases) * _EARLY_PART)
    for users in list(_RUNS.values())[:2]:
        verdicts = _verdicts(cases, Scorer(_SETUP, ReputationModel(_SETUP, tuned)), users)
        found += [_tally(cases[:split], verdicts[:split]), _tally(cases[split:], verdicts[split:])]
    return found


@click.command()
@click.argument("mail", type=FILE)
@click.argument("labels", type=FILE)
def tuning(mail: Path, labels: Path) -> None:
    """Wrong verdicts with each of the model's constants a third smaller, and half as large again.

    Choose constants by the first 60% of the mail, and let the rest show whether the choice holds.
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

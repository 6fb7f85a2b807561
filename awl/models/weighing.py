"""The reputation model's formula: from each identity's history to its share of the adjustment.

The sender's own history pulls the score toward its mean. The identities that they share with others each
have a weight in points, and these are added. How far they are believed depends on who can choose them:

- Only the connecting network's and the signer's can lower a score. Only they can lift a 2 over a threshold
  of 5, and that takes two spam reports on one of them.
- All others can be forged, or are shared by strangers. They only raise: a shape least, since honest mail
  from all over has it too.
- None is held against a sender who is known, so no neighbour or forger can spoil one.

docs/reputation.rst has the formula in full, and the measurements.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from awl.history import make
from awl.verdict import Influence

CONNECTING, CLAIMED, SHAPE = range(3)
"""The kinds of shared identity."""
SOURCE = "source"
"""The one connecting identity that a neighbour on the same network can claim."""

REPORT_WEIGHT, REPORT_DISTANCE = 10.0, 10.0
"""In a sender's own history a report counts as so many messages, so far from the threshold."""
NOTHING = 1e-3
"""A weight that has faded below this is no history."""
_MOST_LOWERED = 5.0
_MOST_RAISED, _MOST_UNPROVEN, _MOST_FOR_SHAPE = 4.5, 2.9, 1.4
_MOST_LOWERED_BY_OTHERS = 0.5  # for a stranger; twice that for a known sender
_KNOWN, _ESTABLISHED = 2.0, 5.0  # messages, of a sender and of a network


@dataclass(frozen=True)
class Tuning:
    """`./run bench tuning` chooses these by cross-validation. The limits above follow from the policy."""

    lean: float = 0.2
    """An identity's points for each point by which its mean is over the threshold."""
    step: float = 4.0
    """Its points for reports, as their number grows by a square."""
    doubt: float = 0.1
    """How much each of its clean messages weakens those."""
    slack: float = 0.5
    """Points that are let off, since most honest mail shares something with spam."""


class Standing(NamedTuple):
    """An identity's history, faded to the message's time."""

    identity: str
    kind: int
    weight: float
    total: float
    reports: float = 0.0
    net: float = 0.0
    """Spam reports less ham reports."""


class Case(NamedTuple):
    """What the shared identities are weighed against."""

    threshold: float
    factor: float
    known: float
    """The sender's familiarity, from this origin and by this way."""
    shield: float
    """The same, or more for one whose clean mail comes by this way from changing origins."""
    own_delta: float


def own_shares(score: float, standings: Sequence[Standing], factor: float) -> list[Influence]:
    """Each is trusted by weight / (weight + 1), and leaves the rest to the next."""
    shares, left = [], 1.0
    for identity, _, weight, total, _, _ in standings:
        if weight >= NOTHING:
            trust = left * weight / (weight + 1)
            left -= trust
            pull = max((total / weight - score) * factor, -_MOST_LOWERED)
            shares.append(Influence(identity, weight, total / weight, trust * pull))
    return shares


def familiarity(messages: float) -> float:
    """From 0 for a stranger to 1."""
    return min(messages / _KNOWN, 1.0)


def shared_shares(standings: Sequence[Standing], case: Case, tuning: Tuning) -> list[Influence]:
    threshold, scale = case.threshold, 2 * case.factor  # the constants are for the default factor
    means, points, sums = [], [], [0.0] * 3
    proven, goodwill, best = False, 0.0, 0
    for place, (name, kind, weight, total, reports, net) in enumerate(standings):
        means.append(mean := total / weight if weight >= NOTHING else threshold)
        over = mean - threshold
        value = tuning.lean * over * weight / (weight + 1) if over > 0 else 0.0
        if reports >= NOTHING:
            clean = weight / (1 + math.exp(min(over / 2, 50)))
            step = tuning.step if kind == CONNECTING else tuning.step / 2
            value += step * net / math.sqrt(1 + reports) / (1 + tuning.doubt * clean)
        proven = proven or (kind == CONNECTING and net > 1 + NOTHING)
        if kind != CONNECTING or name == SOURCE:  # a sender can choose it, so its good name offsets nothing
            value = value if value > 0 else 0.0
        elif over < 0 and (good := min(-over / 2, 1.0) * weight / (weight + _ESTABLISHED)) > goodwill:
            goodwill, best = good, place
        points.append(value * scale)
        sums[kind] += value * scale

    most = _MOST_RAISED if proven else max(_MOST_UNPROVEN - max(case.own_delta, 0.0), 0.0)
    parts = [0.0] * 3
    if case.shield < 1:
        parts = [(1 - case.shield) * part for part in _parts(sums, most, tuning.slack * scale)]
    if sums[CONNECTING] < 0:
        parts[CONNECTING] = 1.0
    deltas = [value * parts[standing.kind] for value, standing in zip(points, standings, strict=True)]
    if goodwill:
        deltas[best] -= 2 * goodwill * case.known * scale

    least = max(-_MOST_LOWERED_BY_OTHERS * (1 + case.known), min(-_MOST_LOWERED - case.own_delta, 0.0))
    if (excess := least - sum(deltas)) > 0:
        kept = 1 + excess / sum(delta for delta in deltas if delta < 0)
        deltas = [delta * kept if delta < 0 else delta for delta in deltas]
    return [
        make(Influence, (standing.identity, standing.weight, mean, delta + 0.0))
        for standing, mean, delta in zip(standings, means, deltas, strict=True)
        if standing.weight + standing.reports >= NOTHING
    ]


def _parts(sums: list[float], most: float, slack: float) -> list[float]:
    """For each kind, the part of its points that may raise the score."""
    if min(sums) >= 0 and sum(sums) <= slack:
        return [0.0] * len(sums)
    allowed = [max(total, 0.0) for total in sums]
    _limit(allowed, SHAPE, _MOST_FOR_SHAPE + slack)
    _limit(allowed, CONNECTING, max(sum(allowed) - slack, 0.0))
    _limit(allowed, SHAPE, _MOST_FOR_SHAPE)
    _limit(allowed, CLAIMED, _MOST_UNPROVEN)
    _limit(allowed, CONNECTING, most)
    return [part / total if total > 0 else 0.0 for part, total in zip(allowed, sums, strict=True)]


def _limit(allowed: list[float], first: int, most: float) -> None:
    """Scale the kinds from `first` on so that they add up to no more than `most`."""
    if (total := sum(allowed[first:])) > most:
        allowed[first:] = [value * most / total for value in allowed[first:]]

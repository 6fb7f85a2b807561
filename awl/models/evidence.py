"""How much a stranger's traits say that their message is spam. Nothing here touches a store.

1. A trait's evidence is the logarithm of how much more common it is in spam than in good mail. A report outweighs
   many flagged messages, since it is about just the mail that the scanner gets wrong. A trait that much of the good
   mail has too counts for less, so that a flood which copies the look of good mail gains little.
2. Traits with the very same counts have come on the same messages, so they say one thing: four count as two.
3. It takes more evidence where spam is rare, and for each trait that no spam has had.
4. Mail like it must really have been spam. So the points are limited by plain counts: the full limit needs two traits
   that have been spam as often as not. It also needs a site that has seen enough good mail to compare with.
5. One user's taste must not decide other people's mail. What only one user says adds 2 points at most for others.
6. A rule is weighed only against mail that had rules. Old mail without them is taken to have had each as often as the
   rest. Until there is good mail with rules, that is as often as spam has it, so that the rule says nothing.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from heapq import nlargest
from typing import NamedTuple

from awl.reading.traits import UNSEEN_IN, VOUCHED
from awl.verdict import Trait, TraitEvidence

_MOST_POINTS, _MOST_FOR_ONE_USER = 7.0, 2.0
_A_MESSAGE = 0.5  # a count that has faded below this is none
_MOST_NAMED = 3
_ASSUMED = 10.0  # good messages, like the spam, that stand in for those with rules


@dataclass(frozen=True)
class Tuning:
    """`./run bench tuning` checks these against their neighbours."""

    flagged: float = 2.0
    report: float = 32.0
    """These are the weights of a flagged and of a reported message, where a good one has 1."""
    smoothing: float = 3.0
    """Each trait starts with this much weight, in the proportions of the whole site."""
    gain: float = 0.45
    """Points for each unit of evidence."""
    unlike_spam: float = 0.2
    """Points off for each trait that no spam has had."""
    rare_spam: float = 0.05
    """With fewer spams than this for each good message, points come off."""
    mostly_spam: float = 0.5
    enough_good_mail: float = 100.0


class Counts(NamedTuple):
    """The messages with a trait, or all the site's, as they have faded."""

    good: float
    flagged: float
    reported: float
    lone: float = 0.0
    """The part of `reported` that rests on the word of one user other than the recipient."""

    @property
    def spam(self) -> float:
        return self.flagged + self.reported

    @property
    def share(self) -> float:
        """How much of such mail was spam. One good message more keeps a single spam from being all of it."""
        return self.spam / (self.spam + self.good + 1)


class Evidence(NamedTuple):
    points: float
    has_clean_domain: bool
    """Its domain vouches for the message, and has no spam against it."""
    strongest: tuple[TraitEvidence, ...] = ()


def _filled_in(of: Counts, unseen: Counts | None, site: Counts) -> Counts:
    """With its likely part of the mail on which it could not be seen."""
    if unseen is None or not any(unseen):
        return of
    in_spam = min(of.spam / max(site.spam - unseen.spam, 1.0), 1.0)
    in_good_mail = min((of.good + _ASSUMED * in_spam) / (max(site.good - unseen.good, 0.0) + _ASSUMED), 1.0)
    good, flagged, reported, lone = unseen
    more = (good * in_good_mail, flagged * in_spam, reported * in_spam, lone * in_spam)
    return Counts(*map(sum, zip(of, more, strict=True)))


def weigh_traits(
    counts: Mapping[Trait, Counts], site: Counts, tuning: Tuning, unseen: Mapping[Trait, Counts] | None = None
) -> Evidence:
    """`unseen` are the counts of `UNSCORED` and `UNRULED`."""
    has_clean_domain = any(trait.id[0] in VOUCHED and of.spam - of.lone < _A_MESSAGE for trait, of in counts.items())
    if site.good < _A_MESSAGE or site.spam < _A_MESSAGE:
        return Evidence(0.0, has_clean_domain)
    seen = counts
    if unseen and any(map(any, unseen.values())):
        of_sign = {sign: unseen[marker] for sign, marker in UNSEEN_IN.items()}
        counts = {trait: _filled_in(of, of_sign.get(trait.id[0]), site) for trait, of in counts.items()}
    all_spam = site.flagged * tuning.flagged + site.reported * tuning.report
    prior = tuning.smoothing / (site.good + all_spam)

    def in_spam(of: Counts, less: float = 0.0) -> float:
        return (of.flagged * tuning.flagged + (of.reported - less) * tuning.report) / all_spam

    def points_for(of: Counts, traits: int, less: float) -> float:
        in_good_mail = of.good / site.good
        evidence = math.log((in_spam(of, less) + prior) / (in_good_mail + prior))
        return tuning.gain * evidence * (math.sqrt(traits) / (1 + in_good_mail) if evidence > 0 else traits)

    alike = Counter(counts.values())
    points = sum(points_for(of, traits, 0.0) for of, traits in alike.items())
    if any(of.lone for of in alike):
        agreed = sum(points_for(of, traits, of.lone) for of, traits in alike.items())
        points = min(points, max(agreed, 0.0) + _MOST_FOR_ONE_USER)

    shares = {trait: of.share for trait, of in counts.items()}
    if points > 0:
        named = nlargest(_MOST_NAMED, shares, key=shares.__getitem__)
        doubt = tuning.unlike_spam * sum(traits for of, traits in alike.items() if of.spam < _A_MESSAGE)
        doubt += max(math.log(tuning.rare_spam * site.good / site.spam), 0.0)
        likeness = min(shares[named[:2][-1]] / tuning.mostly_spam, 1.0) ** 3
        points = min(max(points - doubt, 0.0), _MOST_POINTS * min(likeness, site.good / tuning.enough_good_mail))
    else:
        named = [min(counts, key=lambda trait: points_for(counts[trait], 1, 0.0))]

    def shown(trait: Trait, of: Counts) -> TraitEvidence:
        spam, good = round(seen[trait].spam), round(seen[trait].good)
        return TraitEvidence(trait.words, min(in_spam(of), 1), min(of.good / site.good, 1), spam, spam + good)

    strongest = (shown(trait, counts[trait]) for trait in named)
    return Evidence(points, has_clean_domain, tuple(one for one in strongest if one.messages))

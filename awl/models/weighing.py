"""The policy of the reputation model: from what is known of a sender, to a verdict. Nothing here touches a store.

1. The sender's own history pulls the score toward its mean, by 5 points down at most. Mail that fails DMARC has
   no history.
2. That credit ends when flagged messages come in a row, as from a stolen account, and clean mail brings it back.
   It also ends when someone reports one of the flagged messages as spam, and so do other users' ham reports.
   Anyone can send a signed message again, so a further copy from a strange network has no credit either.
3. A stranger is raised by the traits that they share with the site's spam. A known sender never is. The look of
   good mail is worth half a point at most, since anyone can copy it. Mail that its domain vouches for, where that
   domain has sent no spam, is not raised from 1.5 to the threshold: a first login code must arrive.
4. Users' reports decide the reporter's own mail, and everyone's once enough of the readers agree.
   Neither traits nor other users lift mail that the scanner put far below zero, as its allow lists do.
5. The admin's order holds at any score. Only the recipient's later spam report goes before a welcome.

docs/scoring.rst has the same with numbers, and the measurements.
"""

from typing import NamedTuple

from awl.models.evidence import Evidence
from awl.models.reports.opinions import Opinions, weigh_against_readers
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.records import Sum
from awl.verdict import Authentication, Influence, NoCredit, Outcome, Verdict, is_spam

NOTHING = 1e-3
"""A weight that has faded below this is no history."""
REPORT_WEIGHT, REPORT_DISTANCE = 10.0, 10.0
"""In a sender's history the admin's report counts as so many messages, so far from the threshold."""
LONGEST_RUN = 5.0
"""Of a longer run of flagged messages only so many are remembered, so three clean ones end any."""
_RUN_THAT_ENDS_CREDIT = 2.5
_MOST_LOWERED, _MOST_FOR_LOOK = 5.0, 0.5
_KNOWN, _WELL_KNOWN = 1.5, 5.0  # clean messages: two that have faded a little, and five
_MESSAGES_A_REPORTER = 4.0
_NEAR_THRESHOLD = 2.0
_SAFE_SCORE, _MOST_FOR_VOUCHED = 1.5, 3.4
_ALLOW_LISTED = -5.0
_BLOCK_MARGIN, _WELCOME_MARGIN = 1.0, 3.0  # over and under the threshold


class Past(NamedTuple):
    """What the store knows of a sender, faded to the time of the message."""

    messages: Sum = Sum()
    flagged: Sum = Sum()
    """Those of the messages that the scanner flagged."""
    run: float = 0.0
    lifted: float = 0.0
    contact: Sum = Sum()
    """The messages that the site's users wrote to the sender."""
    is_kept: bool = False
    """A recipient has been keeping the sender's mail."""
    order: float = 0.0
    """Positive for a block, and negative for a welcome."""
    order_left: float = 0.0
    """What would be left of a report as old as the order."""
    opinions: Opinions = Opinions()
    readers: float = 0.0
    is_sent_again: bool = False
    unscored: float = 0.0
    """Kept mail from a warm start that is not among the messages, since it had no score."""


def is_known(past: Past, threshold: float) -> bool:
    """Two clean messages make a sender known, unless most of their mail is flagged or reported.

    A message that traits lifted counts half, so that a good sender who was lifted has a way out of Junk.
    """
    if abs(past.opinions.admins.total) > NOTHING:
        return past.opinions.admins.total < 0
    if past.contact.weight > NOTHING or past.is_kept:
        return True
    clean = past.messages - past.flagged
    reporters = past.opinions.spam - max(past.opinions.unseen, 0.0)
    messages = clean.weight + past.unscored
    counted = max(messages, past.readers if reporters else 0.0) - past.lifted / 2 - _MESSAGES_A_REPORTER * reporters
    return counted > _KNOWN and clean.mean < threshold and messages >= min(past.flagged.weight, _WELL_KNOWN)


def weigh(facts: Facts, score: float, past: Past, evidence: Evidence | None, policy: Policy) -> Verdict:
    """`evidence` is None for a known sender."""
    threshold, failed = facts.usual_threshold, facts.authentication is Authentication.FAIL
    history = _history(past, threshold)
    shares = _own_shares(score, {"correspondent": past.contact, "address": history}, policy.factor)
    if facts.is_bounce:  # backscatter comes from the same addresses as real bounces
        shares = [share._replace(delta=min(share.delta, 0.0)) for share in shares]
    is_allow_listed = score <= _ALLOW_LISTED
    if evidence is not None and not is_allow_listed:
        shares += _traits_share(facts, evidence, sum(share.delta for share in shares), policy.factor)
    no_credit = _why_no_credit(facts, past) if any(share.delta < 0 for share in shares) else None
    if failed or no_credit:
        shares = [share._replace(delta=max(share.delta, 0.0)) for share in shares]
    if round(history.weight) < policy.min_count and past.opinions.admins.weight < NOTHING:
        shares = [share._replace(delta=0.0) for share in shares]

    order = past.order if policy.factor else 0.0
    if order:
        shares, no_credit = [_order_share(score, facts.required, order)], None
    mean = history.mean if history.weight >= NOTHING else None
    verdict = facts.moved(sum([share.delta for share in shares], 0.0), round(history.weight), mean, tuple(shares))
    if no_credit:
        verdict = verdict._replace(no_credit=no_credit)
    if evidence is not None and any(share.identity == "traits" and share.delta for share in shares):
        verdict = verdict._replace(evidence=evidence.strongest)
    if order > 0 or (order < 0 and (past.opinions.own <= 0 or past.opinions.own < past.order_left)):
        return verdict
    only_own_ham = facts.is_flagged and (past.opinions.disputed or past.is_sent_again or _looks_stolen(past))
    opinions = past.opinions._replace(spam=0.0, unseen=0.0) if is_allow_listed else past.opinions
    return weigh_against_readers(verdict, opinions, past.readers, only_own_ham)


def outcome_of(verdict: Verdict, threshold: float, is_stranger: bool) -> Outcome:
    """What the site learns goes by its usual threshold, whatever this recipient's own is."""
    score = verdict.score or 0.0
    ends_as_spam = is_spam(score if verdict.withheld else verdict.adjusted or 0.0, threshold)
    if is_spam(score, threshold):
        return Outcome.FLAGGED if ends_as_spam else Outcome.RESCUED
    only_just = is_stranger and score >= threshold - _NEAR_THRESHOLD
    return Outcome.UNSURE if ends_as_spam or only_just else Outcome.GOOD


def _history(past: Past, threshold: float) -> Sum:
    """A known sender's flagged mail is a sixth of their mean at most, so a burst of it does not outlast the theft."""
    messages, flagged, (admins, net) = past.messages, past.flagged, past.opinions.admins
    clean = messages - flagged
    if flagged.weight > clean.weight / 5 > 0 and is_known(past, threshold):
        messages = Sum(messages.weight, messages.weight * (5 * clean.mean + flagged.mean) / 6)
    return messages + Sum(admins, threshold * admins + REPORT_DISTANCE * net) * REPORT_WEIGHT


def _own_shares(score: float, histories: dict[str, Sum], factor: float) -> list[Influence]:
    """Each history is trusted by weight / (weight + 1), and leaves the rest to the next."""
    shares, left = [], 1.0
    for name, history in histories.items():
        if history.weight >= NOTHING:
            trust = left * history.weight / (history.weight + 1)
            left -= trust
            pull = max((history.mean - score) * factor, -_MOST_LOWERED)
            shares.append(Influence(name, history.weight, history.mean, trust * pull))
    return shares


def _why_no_credit(facts: Facts, past: Past) -> NoCredit | None:
    if not facts.is_flagged:
        return None
    if past.is_sent_again:
        return NoCredit.SENT_AGAIN
    if past.opinions.disputed:
        return NoCredit.DISPUTED
    if past.opinions.admins.total < -NOTHING:
        return NoCredit.RUN if _looks_stolen(past) else None
    return NoCredit.RUN if past.run > _RUN_THAT_ENDS_CREDIT else None


def _looks_stolen(past: Past) -> bool:
    """Ham reports outlast a run, since a scanner can be wrong every time. But where a sender's mail used to be
    clean, a report from before the run says nothing about it.
    """
    clean = past.messages - past.flagged
    return past.run > _RUN_THAT_ENDS_CREDIT and clean.weight >= _WELL_KNOWN and not past.opinions.excused


def _traits_share(facts: Facts, evidence: Evidence, own_delta: float, factor: float) -> list[Influence]:
    points = max(evidence.points * 2 * factor, -_MOST_FOR_LOOK)  # the constants are for the default factor
    if evidence.has_clean_domain:
        most = min(_MOST_FOR_VOUCHED, facts.required - _SAFE_SCORE - 0.1)
        points = min(points, max(most - max(own_delta, 0.0), 0.0))
    return [Influence("traits", 0.0, 0.0, points)] if points else []


def _order_share(score: float, required: float, order: float) -> Influence:
    goal = max(score, required + _BLOCK_MARGIN) if order > 0 else min(score, required - _WELCOME_MARGIN)
    return Influence("blocked" if order > 0 else "welcomed", 0.0, 0.0, goal - score)

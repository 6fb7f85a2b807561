"""What people say of a message's sender, and what that does to its score. Nothing here touches a store.

A report decides the reporter's own mail, and that of the address at which the message arrived. The narrowest facet
that they have reported decides, and within that the latest report. They lose a list once they have junked several
of its posts and kept none.

For everyone else each user counts once. When three agree, it is as if each recipient had reported. Fewer are worth a
point each. The reputation model also weighs them against the sender's readers: those who agree must be a third of
them, and the points shrink with their share. But other people's reports never take away the kind of mail that a
recipient has been keeping.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import copysign
from typing import NamedTuple

from awl.models.reports import scope
from awl.models.reports.scope import A_MESSAGE, WHOLE
from awl.models.reports.tally import CROWD, REPLACED, UNSEEN, about, on_behalf
from awl.records import Sum
from awl.verdict import Authentication, Reports, Verdict

_AGREED = 2.0  # more than this many users, so three at least
_READERS_A_REPORTER = 3.0
_SPAM_LIFT, _SPAM_MARGIN = 20.0, 1.0  # by how much at most, and to how far over the threshold
_HAM_RELIEF, _HAM_MARGIN = 5.0, 3.0  # how far below the scanner's score at most, and below the threshold
_OWN_PROVEN_RELIEF = 10.0
_MOST_RECIPIENTS = 10
_HALF_FADED = 0.5
KEEPING = 1.1
"""To keep a second message before the first has faded away is to be keeping them. One may just be unread spam."""


class Recipient(NamedTuple):
    names: Sequence[str]
    """Each `person` that may have reported for them."""
    kept: Mapping[str, float] = defaultdict(float)
    """The sender's mail that they were given, in all and with each of this message's facets, as of the latest."""
    rescued: float = 0.0
    """How much of it the scanner had flagged."""
    has_junked_list: bool = False

    @property
    def on_behalf(self) -> list[str]:
        """The same people, where they reported mail that came to another address."""
        return [on_behalf(name) for name in self.names]


class Question(NamedTuple):
    """What one message asks of the tallies."""

    senders: Mapping[str, bool]
    """The ids under which its sender has been reported, and whether ham reports there count."""
    recipients: Sequence[Recipient]
    facets: Sequence[str] = ()
    admin: str = ""
    run: int = 0

    def names(self) -> Iterator[str]:
        people = [name for one in self.recipients[:_MOST_RECIPIENTS] for name in (*one.names, *one.on_behalf)]
        for sender in self.senders:
            yield from (
                about("excuse", sender, str(self.run)),
                about("spam", sender, REPLACED),
                about("ham", sender, REPLACED),
            )
            for who, kind in product((CROWD, UNSEEN, self.admin, *people), ("spam", "ham", "dispute")):
                yield from (about(kind, sender, who, facet) for facet in (WHOLE, *self.facets))


class Opinions(NamedTuple):
    """As they have faded."""

    own: float = 0.0
    """The recipients' own reports: up to 1 for spam, down to -1 for ham, and 0 unless all are of one mind."""
    spam: float = 0.0
    ham: float = 0.0
    unseen: float = 0.0
    """Of `spam` less `ham`, those who may have made their message up. They count only toward agreement."""
    admins: Sum = Sum()
    """How many reports the admin has made, and those of spam less those of ham."""
    disputed: bool = False
    """One of the sender's flagged messages has been reported as spam."""
    excused: bool = False
    """One has been reported as ham since the sender's run of them began."""


class _Said:
    """The weights of the tallies that a question names."""

    def __init__(self, question: Question, weights: Mapping[str, float]) -> None:
        self._senders, self._weights = question.senders, weights

    def each(self, kind: str, people: Sequence[str], facet: str = WHOLE) -> list[float]:
        senders = [sender for sender, hears_ham in self._senders.items() if hears_ham or kind != "ham"]
        return [0.0, *(self._weights.get(about(kind, one, who, facet), 0.0) for one in senders for who in people)]

    def total(self, kind: str, who: str, facet: str = WHOLE) -> float:
        return sum(self.each(kind, [who], facet))

    def latest(self, kind: str, people: Sequence[str], facet: str = WHOLE) -> float:
        return max(self.each(kind, people, facet))


def opinions_in(question: Question, weights: Mapping[str, float], is_bounce: bool = False) -> Opinions:
    """`weights` are those of the tallies. A bounce is never junked for its address."""
    said, recipients, facets = _Said(question, weights), question.recipients, [*question.facets, WHOLE]
    junkable = [] if is_bounce else facets
    views = [_own_view(said, one, facets, junkable) for one in recipients[: _MOST_RECIPIENTS + 1]]
    are_of_one_mind = bool(views) and (min(views) > 0 or max(views) < 0)  # a message has one header

    def crowd(kind: str, among: Sequence[str]) -> tuple[float, float]:
        """Those who say so of the whole sender, and the most who do of one facet: a user can be in several."""
        crowds = {facet: (said.total(kind, CROWD, facet), said.total(kind, UNSEEN, facet)) for facet in among}
        whole = crowds.pop(WHOLE, (0.0, 0.0))
        narrow = max(crowds.values(), key=sum, default=(0.0, 0.0))
        return whole[0] + narrow[0], whole[1] + narrow[1]

    not_kept = [facet for facet in junkable if not any(one.kept[facet] > KEEPING for one in recipients)]
    (seen_spam, unseen_spam), (seen_ham, unseen_ham) = crowd("spam", not_kept), crowd("ham", facets)
    admins_spam = max((said.total("spam", question.admin, facet) for facet in junkable), default=0.0)
    admins_ham = max(said.total("ham", question.admin, facet) for facet in facets)

    disputing = [question.admin, *(name for one in recipients for name in (*one.names, *one.on_behalf))]
    if not any(one.rescued > KEEPING for one in recipients):
        disputing.append(CROWD)
    return Opinions(
        own=min(views, key=abs) if are_of_one_mind else 0.0,
        spam=seen_spam + unseen_spam,
        ham=seen_ham + unseen_ham,
        unseen=unseen_spam - unseen_ham,
        admins=Sum(admins_spam + admins_ham, admins_spam - admins_ham),
        disputed=max(said.latest("dispute", disputing, facet) for facet in facets) > _HALF_FADED,
        excused=said.total("excuse", str(question.run)) > 0,
    )


def _own_view(said: _Said, recipient: Recipient, facets: Sequence[str], junkable: Sequence[str]) -> float:
    """The less a report has faded, the later it is. One on mail to another address spares what is kept at this one."""
    everyone = [*recipient.names, *recipient.on_behalf]
    for facet in sorted(facets, key=scope.rung):
        heard = recipient.names if recipient.kept[facet] > KEEPING else everyone
        spam = said.latest("spam", heard, facet) if facet in junkable else 0.0
        ham = said.latest("ham", everyone, facet)
        if spam and spam >= ham:
            return min(spam, 1.0)
        if ham:
            return 0.0 if any(said.latest("dispute", everyone, one) > ham for one in facets) else -min(ham, 1.0)
    return float(recipient.has_junked_list)


def has_junked_list(posts_junked: float, junked: float, kept: float) -> bool:
    """The first is a count, and the others are weights. What was junked is among what was kept."""
    return posts_junked >= scope.IN_A_ROW and junked > A_MESSAGE and kept - junked < A_MESSAGE


def weigh_by_number(verdict: Verdict, opinions: Opinions) -> Verdict:
    """The verdict with the reports' share, under `model = awl`."""
    if not (opinions.own or opinions.spam or opinions.ham):
        return verdict
    if strength := opinions.own or _agreement(opinions):
        return _with_share(verdict, opinions, _decided(verdict, strength, _HAM_RELIEF))
    return _with_share(verdict, opinions, _points(verdict, opinions, _HAM_RELIEF))


def weigh_against_readers(verdict: Verdict, opinions: Opinions, readers: float, only_own_ham: bool) -> Verdict:
    """The same under the reputation model. A ham report counts for as much as the mail proves its sender.

    With `only_own_ham`, and for mail that fails DMARC, other users' ham reports lower nothing.
    """
    strength = opinions.own
    relief = _OWN_PROVEN_RELIEF if verdict.authentication is Authentication.PASS else _HAM_RELIEF
    if not strength:
        only_own_ham = only_own_ham or verdict.authentication is Authentication.FAIL
        strength, relief = _agreement(opinions), 0.0 if only_own_ham else _HAM_RELIEF
        if strength > 0 and opinions.spam * _READERS_A_REPORTER < readers:
            strength = 0.0
    if not (strength or opinions.spam or opinions.ham):
        return verdict
    if strength:
        return _with_share(verdict, opinions, _decided(verdict, strength, relief))
    share = min((opinions.spam + opinions.ham) / max(readers, 1.0), 1.0)
    points = share * _points(verdict, opinions, relief)
    if points > 0:  # the same reports have taught the traits
        points = max(points - max(verdict.shared_delta, 0.0), 0.0)
    return _with_share(verdict, opinions, points)


def _points(verdict: Verdict, opinions: Opinions, relief: float) -> float:
    """The points from reporters who are too few to agree: one each, and two at most."""
    points = min(max(opinions.spam - opinions.ham - opinions.unseen, -_AGREED), _AGREED)
    return max(points, min(-relief - (verdict.delta or 0.0), 0.0))


def _agreement(opinions: Opinions) -> float:
    """Users agree when they are three or more, and over twice as many as those who say otherwise."""
    fewer, more = sorted((opinions.spam, opinions.ham))
    agree = more > _AGREED + 1e-6 and more > 2 * fewer
    return copysign(min(more / 3, 1.0), opinions.spam - opinions.ham) if agree else 0.0


def _decided(verdict: Verdict, strength: float, relief: float) -> float:
    """A ham report does not add to what history took off, nor undo the admin's block."""
    score, adjusted, required = verdict.score or 0.0, verdict.adjusted or 0.0, verdict.required
    if strength > 0:
        return max(min(_SPAM_LIFT * strength, required + _SPAM_MARGIN - adjusted), 0.0)
    goal = max(score + relief * strength, required - _HAM_MARGIN, adjusted + (relief + _HAM_RELIEF) * strength)
    return min(goal - adjusted, 0.0)


def _with_share(verdict: Verdict, opinions: Opinions, delta: float) -> Verdict:
    users = Reports(delta, bool(opinions.own), opinions.spam, opinions.ham)
    return verdict._replace(delta=(verdict.delta or 0.0) + delta, reports=users)

"""The pure policy, with exact numbers on both sides of each limit."""

from collections import Counter, defaultdict

import pytest

from awl import Headers, Policy
from awl.history import DAY, EntrySlot
from awl.models.evidence import Evidence
from awl.models.reports import scope, tally
from awl.models.reports.opinions import (
    Opinions,
    Question,
    Recipient,
    has_junked_list,
    opinions_in,
    weigh_against_readers,
    weigh_by_number,
)
from awl.models.reports.row import ADMIN, Kind, Report, Teaches, person
from awl.models.reports.tally import Share, Tally
from awl.models.weighing import Past, is_known, outcome_of, weigh
from awl.reading.facts import Facts
from awl.records import WHOLE_SITE, Record, Sum
from awl.verdict import Authentication, Influence, NoCredit, Outcome, Sender, Stream, StreamKind, Verdict
from tests.support.mail import fields
from tests.support.story import Story, scanned

PASS, FAIL = Authentication.PASS, Authentication.FAIL
HALF_LIFE = 100.0


def of(count, mean):
    return Sum(count, count * mean)


def weighed(score, evidence=None, policy=None, facts=None, **past):
    facts = Facts(score, None, None, None, 0.0, Headers([]), **facts or {})
    return weigh(facts, score, Past(**past), evidence, Policy(model="reputation", **policy or {}))


ADMINS_HAM, ADMINS_SPAM = Opinions(admins=Sum(1, -1)), Opinions(admins=Sum(1, 1))


@pytest.mark.parametrize(
    ("past", "known"),
    [
        (Past(of(1.5, 0)), False),
        (Past(of(1.6, 4.9)), True),
        (Past(of(2, 5)), False),
        (Past(of(2, 6)), False),
        (Past(of(3, 0), lifted=3), False),
        (Past(of(3, 0), lifted=2.9), True),
        (Past(Sum(4, 16), of(2, 8)), True),
        (Past(Sum(5, 24), of(3, 8)), False),
        (Past(Sum(25, 160), of(20, 8)), True),
        (Past(Sum(24.5, 160), of(20, 8)), False),
        (Past(of(9.5, 0), opinions=Opinions(spam=2)), False),
        (Past(of(9.6, 0), opinions=Opinions(spam=2)), True),
        (Past(of(5.5, 0), opinions=Opinions(spam=3, unseen=2)), False),
        (Past(of(5.6, 0), opinions=Opinions(spam=3, unseen=2)), True),
        (Past(of(2, 0), opinions=Opinions(unseen=-1)), True),
        (Past(of(1, 0), readers=9), False),
        (Past(of(1, 0), readers=9, opinions=Opinions(spam=1)), True),
        (Past(contact=of(0.01, 0)), True),
        (Past(contact=of(0.0001, 0)), False),
        (Past(is_kept=True), True),
        (Past(opinions=Opinions(admins=Sum(0.1, -0.1))), True),
        (Past(of(9, 0), is_kept=True, opinions=Opinions(admins=Sum(0.1, 0.1))), False),
        (Past(of(9, 0), opinions=Opinions(admins=Sum(0.0001, 0.0001))), True),
    ],
)
def test_who_is_known(past, known):
    assert is_known(past, 5.0) is known


GOOD = {"messages": of(9, -1)}


@pytest.mark.parametrize(
    ("score", "how", "delta"),
    [
        (7, GOOD, -3.6),
        (15, GOOD, -4.5),
        (-4, GOOD, 1.35),
        (7, {"messages": of(0.0001, 0)}, 0),
        (7, {"messages": of(3, 1), "contact": of(3, -1)}, -3 - 0.5625),
        (7, {"messages": Sum(19, 123), "flagged": of(12, 9.5)}, 0.95 * ((5 * 9 / 7 + 9.5) / 6 - 7) / 2),
        (7, {"messages": Sum(9, 25), "flagged": of(2, 9)}, 0.9 * (14 / 6 - 7) / 2),
        (7, {"messages": Sum(9, 17), "flagged": of(1, 9)}, 0.9 * (17 / 9 - 7) / 2),
        (7, {"messages": Sum(3, 18), "flagged": of(1, 10)}, -0.75),
        (7, {"messages": of(3, 9), "flagged": of(3, 9), "is_kept": True}, 0.75),
        (7, {"messages": Sum(4, 27), "flagged": of(3, 9)}, -0.1),
        (3, {"opinions": ADMINS_HAM}, -4 * 10 / 11),
        (3, {"opinions": Opinions(admins=Sum(3, 3))}, 6 * 30 / 31),
        (7, {**GOOD, "facts": {"authentication": FAIL}}, 0),
        (-4, {**GOOD, "facts": {"authentication": FAIL}}, 1.35),
        (7, {**GOOD, "facts": {"is_bounce": True}}, -3.6),
        (-4, {**GOOD, "facts": {"is_bounce": True}}, 0),
        (7, {**GOOD, "policy": {"min_count": 9}}, -3.6),
        (7, {**GOOD, "policy": {"min_count": 10}}, 0),
        (3, {"opinions": ADMINS_HAM, "policy": {"min_count": 20}}, -4 * 10 / 11),
        (2, {**GOOD, "order": 1}, 4),
        (9, {**GOOD, "order": 1, "opinions": Opinions(own=-1)}, 0),
        (30, {"order": -1, "opinions": Opinions(spam=9)}, -28),
        (30, {"order": -1, "facts": {"required": 8}}, -25),
        (1, {"order": -1}, 0),
        (9, {"order": -0.5}, -7),
        (9, {"policy": {"factor": 0}}, 0),
        (7, {"messages": Sum(11, 18), "flagged": of(2, 9)}, 11 / 12 * (9 / 6 - 7) / 2),
        (7, {"messages": Sum(13, 18), "flagged": of(2, 9)}, 13 / 14 * (18 / 13 - 7) / 2),
        (30, {"order": -1, "opinions": Opinions(own=0.5)}, -24),
        (2, {"order": 1, "policy": {"factor": 0}}, 0),
        (7, {"opinions": Opinions(ham=3)}, -5),
        (7, {"opinions": Opinions(ham=3, disputed=True)}, 0),
        (4, {"opinions": Opinions(ham=3, disputed=True)}, -2),
        (7, {**GOOD, "run": 3, "opinions": Opinions(ham=3)}, 0),
        (7, {**GOOD, "run": 3, "opinions": Opinions(ham=3, excused=True)}, -5),
    ],
)
def test_how_far_the_past_moves_a_score(score, how, delta):
    assert weighed(score, **how).delta == pytest.approx(delta)


@pytest.mark.parametrize(
    ("score", "how", "why"),
    [
        (7, {**GOOD, "run": 2.5}, None),
        (7, {**GOOD, "run": 2.6}, NoCredit.RUN),
        (5, {"messages": of(1, 4), "run": 3}, NoCredit.RUN),
        (4, {**GOOD, "run": 5}, None),
        (7, {"messages": of(9, 9), "run": 5}, None),
        (7, {"messages": of(9, 7), "run": 5}, None),
        (7, {**GOOD, "opinions": Opinions(disputed=True)}, NoCredit.DISPUTED),
        (7, {"messages": Sum(8, 27), "flagged": of(3, 9), "run": 3, "opinions": ADMINS_HAM}, NoCredit.RUN),
        (7, {"messages": Sum(7.9, 27), "flagged": of(3, 9), "run": 3, "opinions": ADMINS_HAM}, None),
        (7, {**GOOD, "run": 2.5, "opinions": ADMINS_HAM}, None),
        (7, {**GOOD, "run": 1, "opinions": ADMINS_HAM}, None),
        (7, {**GOOD, "run": 3, "opinions": ADMINS_HAM._replace(excused=True)}, None),
        (9, {**GOOD, "run": 3, "opinions": ADMINS_SPAM._replace(excused=True)}, NoCredit.RUN),
        (7, {**GOOD, "run": 3, "order": -1}, None),
    ],
)
def test_what_ends_the_credit(score, how, why):
    verdict = weighed(score, **how)
    assert verdict.no_credit is why and not (why and verdict.delta)


def test_a_verdict_names_its_history_and_shares():
    verdict = weighed(7, **GOOD)
    assert (verdict.count, verdict.mean, weighed(7).mean) == (9, -1, None)
    assert [weighed(3, order=order).influences for order in (0.5, -0.5)] == [
        (Influence("blocked", 0, 0, 3),),
        (Influence("welcomed", 0, 0, -1),),
    ]
    evidence = Evidence(2.0, False, ("a trait",))
    assert weighed(1, evidence).delta > 0 and weighed(1, evidence).evidence == ("a trait",)
    assert weighed(1, evidence, order=1).evidence == weighed(1, evidence, {"min_count": 1}).evidence == ()


@pytest.mark.parametrize(
    ("score", "delta", "is_stranger", "outcome"),
    [
        (5, 0, False, Outcome.FLAGGED),
        (5, -0.1, False, Outcome.RESCUED),
        (1, 4, False, Outcome.UNSURE),
        (3, 0, True, Outcome.UNSURE),
        (4, 0, True, Outcome.UNSURE),
        (2.9, 0, True, Outcome.GOOD),
        (4.9, 0, False, Outcome.GOOD),
    ],
)
def test_what_a_message_counts_as(score, delta, is_stranger, outcome):
    assert outcome_of(Verdict(score, delta=delta, required=12), 5.0, is_stranger) is outcome


@pytest.mark.parametrize(
    ("score", "delta", "opinions", "share"),
    [
        (0, 0, Opinions(spam=2), 2),
        (0, 0, Opinions(spam=2.1), 6),
        (-20, 0, Opinions(spam=2.4), 16),
        (-20, 0, Opinions(spam=9), 20),
        (0, 0, Opinions(spam=3, ham=2), 1),
        (0, 0, Opinions(spam=6, ham=3), 2),
        (0, 0, Opinions(spam=6.1, ham=3), 6),
        (9, 0, Opinions(spam=2, ham=3), -1),
        (9, 0, Opinions(spam=3, ham=6), -2),
        (9, 0, Opinions(spam=3, ham=6.1), -5),
        (0, 0, Opinions(spam=2, unseen=1.5), 0.5),
        (9, -4.5, Opinions(ham=2), -0.5),
        (9, -6, Opinions(ham=2), 0),
        (9, 0, Opinions(own=1), 0),
        (0, -1, Opinions(own=1, ham=9), 7),
        (-9, 0, Opinions(own=0.25), 5),
        (4, 0, Opinions(own=-1), -2),
        (1, 0, Opinions(own=-1), 0),
        (9, -2, Opinions(own=-1), -3),
        (9, 0, Opinions(own=-0.4), -2),
        (4, 40, Opinions(own=-0.4), -4),
        (0, 3, Opinions(own=-1), -1),
    ],
)
def test_what_reports_are_worth_by_number(score, delta, opinions, share):
    verdict = weigh_by_number(Verdict(score, delta=delta), opinions)
    assert (verdict.reports.delta, verdict.delta) == pytest.approx((share, delta + share))
    assert verdict.reports[1:4] == (bool(opinions.own), opinions.spam, opinions.ham)


def with_traits(points):
    return Verdict(0, delta=points, influences=(Influence("traits", 0, 0, points),))


@pytest.mark.parametrize(
    ("verdict", "opinions", "readers", "share"),
    [
        (Verdict(0), Opinions(spam=3), 9, 6),
        (Verdict(0), Opinions(spam=3), 10, 0.6),
        (Verdict(0), Opinions(spam=2.4), 12, 0.4),
        (Verdict(0), Opinions(spam=2, ham=0.5), 5, 0.75),
        (Verdict(0), Opinions(spam=2), 0, 2),
        (Verdict(0), Opinions(spam=0.5), 0, 0.25),
        (Verdict(0), Opinions(own=1), 99, 6),
        (with_traits(0.5), Opinions(spam=2), 2, 1.5),
        (with_traits(0.25), Opinions(spam=1), 2, 0.25),
        (with_traits(3), Opinions(spam=2), 2, 0),
        (with_traits(-0.5), Opinions(spam=2), 2, 2),
        (Verdict(9), Opinions(ham=1), 2, -0.5),
        (Verdict(0), Opinions(spam=3), 3, 6),
        (Verdict(9), Opinions(ham=2.4), 99, -4),
        (Verdict(7, required=8), Opinions(own=-1), 0, -2),
        (Verdict(0, delta=0.5, required=1), Opinions(own=-0.2), 0, -1.5),
        (Verdict(9, authentication=FAIL), Opinions(ham=1), 1, 0),
        (Verdict(20, delta=6, authentication=FAIL), Opinions(own=-1), 0, -10),
        (Verdict(20, authentication=PASS), Opinions(ham=3), 99, -5),
        (Verdict(20, authentication=PASS), Opinions(own=-1), 0, -10),
        (Verdict(20, delta=30, authentication=PASS), Opinions(own=-1), 0, -15),
        (Verdict(20), Opinions(own=-1), 0, -5),
        (Verdict(20, authentication=FAIL), Opinions(own=-1), 0, -5),
        (Verdict(9, authentication=FAIL), Opinions(ham=3), 0, 0),
    ],
)
def test_what_reports_are_worth_against_readers(verdict, opinions, readers, share):
    assert weigh_against_readers(verdict, opinions, readers, False).reports.delta == pytest.approx(share)


def test_without_reports_a_verdict_stays():
    verdict = Verdict(3)
    assert weigh_by_number(verdict, Opinions()) == weigh_against_readers(verdict, Opinions(), 1, False) == verdict


def reader(name="bo", kept=(), **more):
    return Recipient([name], defaultdict(float, kept), **more)


def heard(said, recipients=None, hears_ham=True, **how):
    """`said` has "KIND WHO [FACET]" for each tally. Only those that the question names are found."""
    question = Question({"ann": hears_ham}, [reader()] if recipients is None else recipients, ["l1", "n1"], "admin", 7)
    weights = {tally.about(name.split()[0], "ann", *name.split()[1:]): weight for name, weight in said.items()}
    return opinions_in(question, {name: weights[name] for name in question.names() if name in weights}, **how)


TWO = {"recipients": [reader(), reader("cy")]}


@pytest.mark.parametrize(
    ("said", "how", "expected"),
    [
        ({}, {}, {}),
        ({"spam bo": 1}, {"recipients": []}, {}),
        ({"spam bo": 1.5}, {}, {"own": 1}),
        ({"ham bo": 1.5}, {}, {"own": -1}),
        ({"ham bo": 1, "spam bo": 0.5}, {"hears_ham": False}, {"own": 0.5}),
        ({"spam bo": 0.5, "ham bo": 0.5}, {}, {"own": 0.5}),
        ({"spam bo": 0.5, "ham bo": 0.6}, {}, {"own": -0.6}),
        ({"spam bo n1": 0.3, "spam bo l1": 0.8, "ham bo": 0.9}, {}, {"own": 0.3}),
        ({"ham bo": 0.4, "dispute bo": 0.45}, {}, {}),
        ({"ham bo": 0.4, "dispute bo": 0.4}, {}, {"own": -0.4}),
        ({"ham bo": 0.4, "dispute bo": 0.3}, {}, {"own": -0.4}),
        ({}, {"recipients": [reader(has_junked_list=True)]}, {"own": 1}),
        ({"spam bo": 1}, TWO, {}),
        ({"ham bo": 1}, TWO, {}),
        ({"spam for=bo": 1}, {}, {"own": 1}),
        ({"spam bo": 1, "spam cy": 1}, {"recipients": [reader()] * 10 + [reader("cy")]}, {}),
        ({"spam bo": 1, "ham cy": 1}, TWO, {}),
        ({"spam bo": 0.5, "ham cy": 0.4}, TWO, {}),
        ({"spam bo": 1, "spam cy": 0.5}, TWO, {"own": 0.5}),
        ({"ham bo": 1, "ham cy": 0.5}, TWO, {"own": -0.5}),
        ({"spam cy": 1, "spam bo": 1}, {"recipients": [reader()] * 9 + [reader("cy")]}, {"own": 1}),
        ({"spam bo": 1}, {"recipients": [reader()] * 10 + [reader("cy")]}, {}),
        ({"spam for=bo": 1}, {"recipients": [reader(kept={"": 1.1})]}, {"own": 1}),
        ({"spam for=bo": 1}, {"recipients": [reader(kept={"": 1.2})]}, {}),
        ({"ham bo n1": 0.3, "spam bo": 1}, {}, {"own": -0.3}),
        (
            {"ham crowd": 3, "ham crowd n1": 2, "ham crowd l1": 1, "ham unseen": 4, "ham unseen n1": 5},
            {},
            {"ham": 14, "unseen": -9},
        ),
        ({"spam bo": 1, "spam crowd": 3, "spam admin": 1}, {"is_bounce": True}, {}),
        ({"spam crowd": 3, "spam crowd n1": 2, "spam unseen n1": 5}, {}, {"spam": 10, "unseen": 5}),
        ({"ham crowd": 3, "ham unseen": 2}, {}, {"ham": 5, "unseen": -2}),
        ({"spam crowd": 3}, {"recipients": [reader(kept={"": 1.1})]}, {"spam": 3}),
        ({"spam crowd": 3, "spam crowd n1": 1}, {"recipients": [reader(kept={"": 1.2})]}, {"spam": 1}),
        ({"spam admin n1": 5, "spam admin": 1, "ham admin": 2}, {}, {"admins": Sum(7, 3)}),
        ({"dispute crowd": 1}, {"recipients": [reader(rescued=1.1)]}, {"disputed": True}),
        ({"dispute crowd": 1}, {"recipients": [reader(rescued=1.2)]}, {}),
        ({"excuse 7": 0.1}, {}, {"excused": True}),
        ({"excuse 6": 1}, {}, {}),
    ],
)
def test_what_the_tallies_say(said, how, expected):
    assert heard(said, **how) == Opinions(**expected)


@pytest.mark.parametrize("who", ["bo", "crowd", "admin"])
def test_a_dispute_lapses_after_a_half_life(who):
    assert [heard({f"dispute {who}": weight}).disputed for weight in (0.51, 0.5, 0.1)] == [True, False, False]


def test_when_a_list_is_lost():
    cases = [(4, 4, 4.4), (5, 0.6, 0.6), (3, 3, 3), (4, 4, 4.5), (4, 4, 8.2), (4, 0.5, 0.5), (4, 0.1, 0.1)]
    assert [has_junked_list(*case) for case in cases] == [True] * 2 + [False] * 5


def row(kind="spam", time=0.0, by="bo", unlike="", **more):
    """`unlike` are facets that none of the kept mail has."""
    more |= {"facets": unlike, "kept": "99" + ",0" * len(unlike.split(","))} if unlike else {}
    return Report("m", by, Kind(kind), time, "ann@example.com", "ann@example.com", "ip=198.51", **more)


@pytest.mark.parametrize(
    ("kept", "telling", "covers"),
    [
        ({"": 9, "n": 8.5, "l": 9}, "", ""),
        ({"": 9, "n": 8.4, "l": 9}, "n", "n"),
        ({"": 9, "n": 1.6, "l": 0}, "nl", "l"),
        ({"": 9, "n": 1.5, "l": 0}, "nl", "n"),
        ({"": 9, "n": 1, "l": 0}, "nl", "n"),
        ({"": 9, "n": 3, "l": 2}, "nl", "l"),
        ({"": 9, "r": 0.4, "n": 0, "t": 0}, "rnt", "rn"),
        ({"": 9, "t": 0, "a": 0}, "ta", "t"),
        ({"": 9, "a": 0, "l": 0}, "al", "a"),
        ({"": 9, "l": 0, "e": 0}, "le", "l"),
    ],
)
def test_what_tells_a_message_from_kept_mail(kept, telling, covers):
    one = row(facets=",".join(filter(None, kept)), kept=",".join(map(str, kept.values())))
    assert scope.scopes([one], HALF_LIFE) == {one: (list(telling), list(covers) or [""])}


@pytest.mark.parametrize(
    ("junked", "given", "telling"),
    [
        ({}, "0.75,0", []),
        ({}, "0.8,0", ["n1"]),
        ({"facets": "n1"}, "1,0.5", []),
        ({"facets": "n1"}, "1.1,0.5", ["n1"]),
        ({"facets": "n1"}, "0.8,0", ["n1"]),
        ({"facets": "n1"}, "0.7,0", []),
        ({"was_kept": False}, "0.75,0", ["n1"]),
        ({"kind": "ham"}, "0.75,0", ["n1"]),
        ({"recipient": "al"}, "0.75,0", ["n1"]),
        ({"arrived": 300, "kept_before": 0.0}, "1.4,0", []),
        ({"arrived": 300, "kept_before": 1.0}, "1.6,0.5", []),
        ({"arrived": 300, "kept_before": 1.0}, "1.4,0", ["n1"]),
    ],
)
def test_what_was_reported_as_spam_was_not_kept(junked, given, telling):
    other, one = row(**{"time": 900, "arrived": 100, "was_kept": True} | junked), row(time=300, facets="n1", kept=given)
    assert scope.scopes([one, other], HALF_LIFE)[one].telling == telling


@pytest.mark.parametrize(
    ("address", "headers", "sender", "kinds"),
    [
        ("ann@example.com", {"Reply-To": "<Ann+x@example.com>"}, {}, ""),
        ("ann@example.com", {"Reply-To": "nobody"}, {}, ""),
        ("ann@example.com", {"Reply-To": "<al@example.com>"}, {"name": "1"}, "rn"),
        ("ann+x@example.com", {"Reply-To": "<zoe@example.com>"}, {}, "rt"),
        ("ann@example.com", {"To": "all@example.org", "List-Id": "<talk.example.org>"}, {}, "le"),
        ("ann@example.com", {"To": "all@example.org", "Cc": "BO@example.test"}, {}, ""),
        ("ann@example.com", {}, {"stream": Stream(StreamKind.NEWSLETTER, "news.example.com")}, "na"),
    ],
)
def test_a_messages_facets(address, headers, sender, kinds):
    lines = Headers(list({"To": "bo@example.test", **headers}.items()))
    facts = Facts(0, None, None, None, 0.0, lines, recipients=["Bo@example.test"])
    found = scope.facets_of(facts, Sender(EntrySlot("", address, "198.51"), authentication=PASS, **sender))
    assert "".join(facet[0] for facet in found if facet != scope.REPLY_TO) == kinds


def covered(*rows):
    return {facet: one.time for facet, one in scope.deciding(rows, scope.scopes(rows, HALF_LIFE), HALF_LIFE).items()}


def test_which_report_decides():
    narrow = [row(time=number, unlike=f"n{number}") for number in (1, 2)]
    assert covered(*narrow, row("ham", 3, facets="n1")) == {"n2": 2, "": 3}
    assert covered(row(facets="n1,t1,a1,l1"), row(time=1, facets="n2,l1")) == {"n1": 0, "a1": 0, "": 1}
    assert covered(row(facets="n1,a1,l1", kept="9,9,9,0")) == {"l1": 0}
    assert [covered(row(kind, facets="n1,t1")) for kind in ("spam", "ham")] == [{"": 0}, {"n1": 0}]
    assert [covered(row("ham", facets=facets)) for facets in ("n1", "t1", "n1,t1,l1")] == [{"": 0}] * 2 + [{"n1": 0}]
    assert covered(row("ham", unlike="n1")) == {"n1": 0}
    assert covered(row("ham", unlike="n1"), row("ham", 1, unlike="n2")) == {"n1": 0, "n2": 1, "": 1}
    assert covered(row(unlike="l1"), row(time=1, unlike="n1,l1")) == {"l1": 0, "n1": 1}
    assert covered(row("ham", unlike="l1"), row(time=1, unlike="n1,l1")) == {"n1": 1}
    assert scope.Scope([], ["r1", "n1"]).words == "mail with the same Reply-To or with the same name"


@pytest.mark.parametrize(("between", "common", "wide"), [(0.4, "", ""), (0.4, ",l1,e", "l1"), (0.5, "", None)])
def test_four_in_a_row_widen_a_report_by_what_was_kept_as_it_has_faded(between, common, wide):
    kept_before = [16, 8.5, 4.75, 2 + 0.125 + 0.25 + between]  # the third went to Junk
    rows = [
        row(time=n, unlike=f"n{n}{common}", arrived=(n + 1) * 100, kept_before=kept, was_kept=n != 2)
        for n, kept in enumerate(kept_before)
    ]
    narrow = {f"n{n}": n for n in range(4)}
    assert covered(*rows) == narrow | ({} if wide is None else {wide: 3})
    assert covered(*rows[:3]).keys() == {"n0", "n1", "n2"}
    assert covered(*rows[:2], row("ham", 1.5), *rows[2:]) == narrow | {"": 1.5}
    assert covered(*rows, row(time=9, unlike=wide or "")) == narrow | {wide or "": 9}


def shares(*rows):
    """Each with its time, and with names for the digests."""
    names = {person("bo"): "bo", tally.sender_id(row().sender): "ann", tally.admin_of(""): "admin"}
    names[tally.on_behalf(person("bo"))] = "for-bo"
    found = {}
    for share in tally.shares_of(rows, HALF_LIFE).elements():
        name = " ".join(names.get(part, part) for part in share.name.split(":")).strip()
        assert name not in found
        found[name] = share.time if share[2:] == (1, "", 1) else share[1:]
    return found


SITE = f"taught bo {WHOLE_SITE}", f"spam-with:{WHOLE_SITE}", f"good-with {WHOLE_SITE}"
OWN_SPAM, OWN_HAM = {"on ann": 0, "spam ann bo": 0}, {"on ann": 0, "ham ann bo": 0}
SPAM, HAM = OWN_SPAM | {"spam ann crowd": 0}, OWN_HAM | {"ham ann crowd": 0}
POST = {"facets": "n1,l1", "recipient": person("bo"), "arrived": -5}
LESSON = {"traits": "-", "teaches": Teaches.EVERYONE, "arrived": -5}


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([row(stands=False)], {}),
        ([row(), row("ham", -1), row(time=-2)], SPAM),
        ([row("ham", serial=2), row(serial=1)], HAM),
        ([row("filed")], OWN_HAM),
        ([row(was_seen=False)], OWN_SPAM | {"spam ann unseen": 0}),
        (
            [row(was_seen=False, recipient="al")],
            {"on ann": 0, "spam ann for-bo": 0, "spam ann al": 0, "spam ann unseen": 0},
        ),
        ([row(time=-1, old_stance=-0.5), row(old_stance=0.5)], SPAM | {"spam ann replaced": 0.5}),
        ([row(old_stance=-0.5)], SPAM | {"ham ann replaced": 0.5}),
        ([row(unlike="n1"), row(time=-1)], {"on ann": 0, "spam ann bo n1": 0, "spam ann bo": -1, "spam ann crowd": -1}),
        (
            [row(recipient="al"), row(time=-1, recipient="zo"), row(time=1)],
            dict.fromkeys(SPAM, 1) | {"spam ann al": 0, "spam ann zo": -1, "spam ann for-bo": 0},
        ),
        (
            [row(time=time, was_flagged=True) for time in (-2, -1, 0)],
            {"on ann": 0, "dispute ann bo": 0, "dispute ann crowd": 0},
        ),
        ([row(was_flagged=True, was_seen=False)], {"on ann": 0, "dispute ann bo": 0}),
        ([row("ham", was_flagged=True, run=7)], HAM | {"excuse ann 7": 0}),
        ([row("filed", was_flagged=True)], OWN_HAM),
        ([row("ham", was_flagged=True, was_seen=False)], OWN_HAM | {"ham ann unseen": 0}),
        ([row(was_kept=True, **POST)], SPAM | {"junked l1 bo": -5}),
        ([row("ham", **POST)], HAM | {"wanted l1 bo": -5}),
        ([row(**POST)], SPAM),
        ([row("ham", was_kept=True, **POST)], HAM),
        ([row(by=ADMIN, kept="9,0,9", was_kept=True, **POST)], {"on ann": 0, "spam ann admin n1": 0}),
        ([row(by=ADMIN, unlike="n1", was_flagged=True)], {"on ann": 0, "dispute ann admin n1": 0}),
        ([row("ham", by=ADMIN, unlike="n1")], {"on ann": 0, "ham ann admin n1": 0}),
        ([row(was_good=True, **LESSON)], SPAM | {SITE[0]: (0, 1, SITE[1], 1), SITE[2]: (-5, -1, "", 1)}),
        ([row("ham", **LESSON)], HAM | {"taught-ham bo": (0, 1, "ham", 1), SITE[2]: (0, 4, "", 1)}),
        ([row(traits="-", teaches=Teaches.REPORTER)], SPAM | {f"private bo {WHOLE_SITE}": 0}),
        (
            [row(by=ADMIN, **LESSON)],
            {"on ann": 0, "spam ann admin": 0, f"taught admin {WHOLE_SITE}": (0, 1, SITE[1], 3)},
        ),
    ],
)
def test_what_rows_add_to_the_tallies(rows, expected):
    assert shares(*rows) == expected


def test_doubtful_reports_are_tallied_apart():
    both = shares(row(), row("ham", 1, is_doubtful=True))
    assert len(both) == 6 and {name: time for name, time in both.items() if " ann" in name} == SPAM


def test_tallies_fade_and_a_pool_counts_each_feeder_once():
    assert Tally.of(Record(None, 2.5, 2, 300)) == Tally(2.5, 2, 300)
    early, late = (Share("own", time, 2.0, "pool", 3) for time in (100, 300))
    both = tally.changed({}, Counter(), Counter([early, late]), HALF_LIFE)
    assert both == {"own": Tally(2.5, 2, 300), "pool": Tally(2.5, 3, 300)}
    one = tally.changed(both, Counter([late]), Counter(), HALF_LIFE)
    assert one == {"own": Tally(0.5, 1, 300), "pool": Tally(0.5, 3, 300)}
    gone = {"own": Tally(0, 0, 300), "pool": Tally(0, 0, 300)}
    assert tally.changed(one, Counter([early]), Counter(), HALF_LIFE) == gone
    assert tally.changed(one, Counter([early, early]), Counter(), HALF_LIFE) == gone
    after = tally.changed(one, Counter([Share("expired", 100), early]), Counter(), HALF_LIFE)
    assert after == gone | {"expired": Tally(0, 0, 0)}


def test_a_retry_is_not_counted_again_for_its_traits():
    story, lines = Story(), [*fields(None), scanned(0)]

    def counts():
        story.deliver(lines)
        return {key: found for key, found in story.records().items() if "kept" not in key.name}

    first = counts()
    story.now += DAY / 24
    assert {key: found for key, found in counts().items() if key in first} == first


@pytest.mark.parametrize(
    ("first", "last", "widens"), [(0, 3, True), (0, 3.6, False), (2, 5, True), (2, 7, False), (9, 0, True)]
)
def test_a_kept_message_between_reported_ones_breaks_the_row(first, last, widens):
    rows = [
        row(unlike=f"n{n}", kept_before=kept, was_kept=True, arrived=n / 1e6)
        for n, kept in enumerate([first, 1, 1, last])
    ]
    assert ("" in covered(*rows)) is widens


def test_a_row_may_begin_and_end_with_nothing_kept():
    assert "" in covered(*(row(unlike=f"n{n}", kept_before=0.0) for n in range(4)))


def test_others_ham_reports_on_disputed_mail_take_off_only_what_history_added():
    assert weigh_against_readers(Verdict(20, delta=6), Opinions(ham=3), 0, True).reports.delta == -5


def test_a_score_of_zero_is_a_score():
    assert [outcome_of(Verdict(0), threshold, False) for threshold in (0, 1)] == [Outcome.FLAGGED, Outcome.GOOD]


def test_three_clean_messages_end_any_run_and_two_do_not():
    story = Story()
    story.mail(-1, times=30)
    story.mail(7, times=9)
    story.mail(-1, times=2)
    assert story.would(7).verdict.no_credit is NoCredit.RUN
    story.mail(-1)
    assert story.would(7).verdict.no_credit is None


def test_a_report_on_the_whole_sender_leaves_a_recipients_narrow_one():
    assert {"spam ann al", "spam ann al n1"} <= shares(row(recipient="al"), row(recipient="al", unlike="n1")).keys()

"""How much it takes to junk a stranger, and what keeps a sender's credit from others."""

from math import log

import pytest

from awl.history import EntrySlot
from awl.models import orders
from awl.models.evidence import Counts, Tuning, weigh_traits
from awl.verdict import Trait
from tests.support.mail import fields, received
from tests.support.story import ANN, USERS, Story, scanned

SITE = Counts(1000, 100, 0)
LIST_SERVER, ITS_NEIGHBOUR = "203.0.113.8", "203.0.200.8"


def points(*counts, site=SITE):
    return weigh_traits({Trait(f"h{n}", f"Trait {n}"): of for n, of in enumerate(counts)}, site, Tuning()).points


def test_the_points_are_those_of_the_manuals_formula():
    prior = 3 / (1000 + 200)
    expected = [0.45 * log((s + prior) / (g + prior)) / (1 + g) for s, g in ((0.2, 0.01), (0.3, 0))]
    assert points(Counts(10, 20, 0), Counts(0, 30, 0)) == pytest.approx(sum(expected))


def test_traits_that_always_come_together_count_as_their_square_root():
    assert points(*[Counts(2, 9, 0)] * 9) == pytest.approx(1.5 * points(*[Counts(2, 9, 0)] * 4))


def test_it_takes_more_evidence_where_spam_is_rare_and_for_what_no_spam_has_had():
    twice = [Counts(0, 20, 0), Counts(0, 30, 0)]
    assert points(*twice, *[Counts(0, 0, 0)] * 5) == pytest.approx(points(*twice) - 1)
    rare = Counts(20_000, 100, 0)
    prior = 3 / 20_200
    assert points(*twice, site=rare) == pytest.approx(0.45 * log((0.2 / prior + 1) * (0.3 / prior + 1)) - log(10))


@pytest.mark.parametrize(("good", "most"), [(2, 7), (8, 7 / 8), (26, 7 / 125)])
def test_the_points_are_limited_by_how_much_of_such_mail_was_spam(good, most):
    alike = [Counts(good + number / 1e6, 0, 3) for number in range(20)]
    assert points(*alike, Counts(0, 0, 3), site=Counts(1000, 50, 3)) == pytest.approx(most, rel=1e-4)


def test_three_spams_among_thirteen_such_messages_junk_no_ordinary_person():
    story, webmail = Story().with_good_mail(600), [(f"X-Webmail-{n}", "1") for n in range(8)]
    for number in range(13):
        mail = story.mail(0, f"person{number}@example.org", "pass", to=USERS[number], extra=webmail)
        if number >= 10:
            story.report(mail, by=USERS[number])
    assert not story.would(3.5, "customer@example.org", "pass", to="cy", extra=webmail).junk


@pytest.mark.parametrize(("score", "is_junked"), [(-4.9, True), (-5, False)])
def test_only_the_recipient_and_the_admin_overrule_the_scanners_allow_list(score, is_junked):
    story = Story(factor=1).with_good_mail()
    for user in USERS[:5]:
        story.report(story.mail(score, auth="pass", to=user), by=user)
    other = story.would(score, auth="pass", to="cy")
    assert other.junk == is_junked and (is_junked or other.adjusted <= score)
    assert story.would(score, auth="pass", to="user0").junk


@pytest.mark.parametrize("first", ["198.51.100.7", "192.0.2.1"], ids=["the real one first", "a copy first"])
def test_a_signed_message_sent_again_keeps_its_credit_only_from_the_senders_own_networks(first):
    story = Story()
    for ip in ("198.51.100.7", "2001:db8:1::1") * 5:
        story.mail(-1, auth="pass", ip=ip)
    message = [*fields(None, ip=None), scanned(8, "pass")]
    copies = [
        story.deliver([received(ip), *message], user)
        for ip, user in zip(
            (first, "203.0.113.9", "2001:db8:2::1", "203.0.113.9", "198.51.100.8", "2001:db8:1::2"), USERS, strict=False
        )
    ]
    assert [copy.junk for copy in copies] == [False, True, True, True, False, False]
    assert "came before from another network" in " ".join(dict(copies[1].lines)["X-AWL-Status"].split())
    assert not story.mail(8, auth="pass").junk


@pytest.mark.parametrize("origin", ["trusted", "earliest"])
def test_a_welcome_that_is_tied_to_a_list_server_covers_mail_that_fails_dmarc_from_there_alone(origin):
    story = Story(origin=origin)
    orders.give(story.store, story.policy, ["GLOBAL"], ANN, -100, [EntrySlot("", "", "203.0")])
    assert not story.mail(6, auth="fail", ip=LIST_SERVER, extra=[received("192.0.2.1")]).junk
    assert story.mail(6, auth="fail", ip="192.0.2.1", extra=[received(LIST_SERVER)]).junk


def test_a_ham_report_on_mail_that_fails_dmarc_lets_it_in_for_that_user_and_server_alone():
    story = Story()
    for user in ("bo", *USERS[:3]):
        story.report(story.mail(6, auth="fail", ip=LIST_SERVER, to=user), False, user)
    tries = [(LIST_SERVER, "bo"), (ITS_NEIGHBOUR, "bo"), ("192.0.2.9", "bo"), (LIST_SERVER, "cy")]
    assert [story.would(6, auth="fail", ip=ip, to=to).junk for ip, to in tries] == [False, True, True, True]

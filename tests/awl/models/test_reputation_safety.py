"""What neighbours, forgers and single users cannot do under the reputation model, whatever `origin` says."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awl.history import SEEN
from awl.models import neighbours
from tests.support.mail import received
from tests.support.story import Story, signed

LIST, GOOD, BAD = "192.0.2.25", "198.51.100.7", "203.0.113.9"
BO = "bo@example.test"
MAILER = [("X-Mailer", "Common Mail 16.0"), ("MIME-Version", "1.0")]
ORIGINS = ["earliest", "trusted"]


@pytest.fixture(params=ORIGINS)
def origin(request):
    return request.param


def post(ip):
    """By way of the list, from this origin."""
    return {"ip": LIST, "extra": [received(ip), ("List-Id", "<talk.example.org>")]}


@pytest.mark.parametrize("by", [None, BO])
@pytest.mark.parametrize("factor", [0.5, 1])
@pytest.mark.parametrize("score", [3, 30])
@pytest.mark.parametrize(
    ("spam", "stranger"),
    [
        ({"ip": BAD}, post(BAD)),
        ({"ip": BAD}, {"ip": BAD}),
        (post(BAD), post(BAD)),
        ({"extra": signed("example.com")}, {"extra": signed("example.com")}),
    ],
)
def test_one_report_never_takes_another_senders_2_over_the_threshold(origin, by, factor, score, spam, stranger):
    story = Story(origin=origin, factor=factor)
    story.reported(score, "spammer@example.com", by=by, **spam)
    assert 2 <= story.gets(2, "stranger@example.com", recipients=[BO], **stranger).adjusted < 5


def test_two_reports_on_a_network_catch_its_next_stranger_but_not_a_known_sender(origin):
    story = Story(origin=origin)
    story.gets(2, ip=BAD, times=2)
    for name in ("one", "two"):
        story.reported(3, f"{name}@example.org", BAD)
    assert story.gets(2, ip=BAD).adjusted <= 2 < 5 < story.gets(2, "three@example.org", BAD).adjusted


@pytest.mark.parametrize(
    "forged",
    [[received(GOOD)], [("List-Id", "<talk.example.org>")], MAILER, [("In-Reply-To", "<1@mail.example.com>")]],
)
@pytest.mark.parametrize("sender", ["ann@example.com", "new@example.com"])
def test_a_forged_header_buys_no_standing(origin, forged, sender):
    story = Story(origin=origin)
    story.gets(-2, times=30, extra=[*MAILER, ("List-Id", "<talk.example.org>")])
    story.reported(6, spam=False, extra=MAILER)
    assert story.gets(6.5, sender, BAD, extra=forged).adjusted >= 6.5


@pytest.mark.parametrize("sender", ["new@example.org", "talk0@example.com"])
def test_a_lists_name_does_not_offset_the_reports_on_its_neighbour(origin, sender):
    def score(extra):
        story = Story(origin=origin)
        for number in range(3):
            story.reported(6, f"talk{number}@example.com", GOOD, spam=False, extra=[("List-Id", "<talk.example.org>")])
        for number in range(2):
            story.reported(3, f"x{number}@example.net", "198.51.200.9")
        return story.gets(4, sender, "198.51.200.9", extra=extra).adjusted

    assert score([("List-Id", "<talk.example.org>")]) == score([("List-Id", "<unknown.example.org>")])


@pytest.mark.parametrize("earlier", [5, 7, 9, 30])
def test_nor_does_one_report_add_to_a_senders_own_bad_message_to_junk_their_2(origin, earlier):
    story = Story(origin=origin)
    story.gets(earlier)
    story.reported(3, "spammer@example.org")
    assert story.gets(2).adjusted < 5


def test_a_forged_origin_spoils_no_one(origin):
    def anns_next(forgeries):
        story = Story(origin=origin)
        story.gets(0, times=5)
        for _ in range(forgeries):
            story.reported(30, ip=BAD, extra=[received(GOOD)])
        return story.gets(4).adjusted, story.gets(2, "new@example.com").adjusted

    assert anns_next(20)[0] == anns_next(0)[0] and anns_next(20)[1] < 5


@pytest.mark.parametrize("way", [post(GOOD), {"ip": LIST}, {"ip": LIST, "extra": signed("example.com")}])
def test_a_good_list_or_provider_does_not_carry_a_strangers_spam(origin, way):
    story = Story(origin=origin)
    for number in range(100):
        story.gets(-5, f"user{number % 20}@example.com", **way)
    for number in range(5):
        story.reported(6, f"user{number}@example.com", spam=False, **way)
    assert story.gets(6.5, "stranger@example.com", **way).adjusted >= 6


def test_a_flood_that_imitates_a_mailer_does_not_junk_its_honest_users(origin):
    story = Story(origin=origin)
    story.gets(4.5, times=2, extra=MAILER)
    for number in range(200):
        story.reported(4 if number % 2 else 25, f"x{number}@example.org", f"203.0.113.{number}", extra=MAILER)
    assert story.gets(4.5, extra=MAILER).adjusted <= 4.5
    assert 3.5 < story.gets(3.5, "new@example.net", LIST, extra=MAILER).adjusted < 5


@pytest.mark.parametrize("spam", [True, False])
def test_one_users_reports_move_a_neighbour_by_two_points_at_most_and_can_be_taken_back(origin, spam):
    def after(reports, undo=None):
        story = Story(origin=origin)
        mails = [story.reported(4, f"x{n}@example.org", BAD, spam=spam if reports else None, by=BO) for n in range(30)]
        if undo == "singly":
            for mail in mails:
                story.report(mail, None, BO)
        elif undo == "by user":
            neighbours.take_back(story.store, story.scorer.policy, {BO})
        return story.gets(4, "new@example.org", BAD, recipients=["cy@example.test"]).adjusted

    assert 0 < (after(True) - after(False)) * (1 if spam else -1) <= 2
    assert after(True, "singly") == after(True, "by user") == pytest.approx(after(False))


def test_a_sender_cannot_multiply_records_by_their_headers_alone():
    story = Story()
    story.gets(1)
    before = {record.key for record in story.store.records()}
    for number in range(300):
        story.gets(1, extra=[("X-Mailer", f"Mailer {number}"), (f"X-{number}", "1")])
    new = [record.key for record in story.store.records() if record.key not in before]
    assert len([key for key in new if not key.name.startswith(SEEN)]) == 2


_MAIL = st.tuples(
    st.floats(-20, 40),
    st.sampled_from(["ann@example.com", "cy@example.com", "di@example.org"]),
    st.sampled_from([{"ip": GOOD}, {"ip": BAD}, post(GOOD), post(BAD), {"extra": signed("example.com")}]),
    st.sampled_from([None, True, False]),
    st.sampled_from([None, BO]),
)


@given(st.lists(_MAIL, max_size=12), _MAIL, st.sampled_from(ORIGINS))
@settings(max_examples=200, deadline=None, derandomize=True)
def test_the_shares_add_up_and_keep_their_limits(history, last, origin):
    story = Story(origin=origin)
    for score, sender, way, spam, by in history:
        story.reported(score, sender, spam=spam, by=by, **way)
    verdict = story.gets(*last[:2], **last[2])
    users = verdict.reports.delta if verdict.reports else 0
    assert sum(share.delta for share in verdict.influences) + users == pytest.approx(verdict.delta, abs=1e-9)
    shared = sum(share.delta for share in verdict.influences if share.identity != "address")
    assert -1 - 1e-9 <= shared <= 4.5 + 1e-9 and abs(users) <= 2 and verdict.delta - users >= -5 - 1e-9

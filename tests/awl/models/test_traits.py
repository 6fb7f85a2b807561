"""What strangers share with the site's spam, and the limits that keep good mail safe."""

import re
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awl import ScoreRules
from awl.models.erasing import clear_other_names, forget_reporter
from awl.stores import StoreOptions, open_store
from awl.stores.checker import CustomStore
from awl.stores.overlay import OverlayStore
from tests.awl.test_judge import DictList
from tests.support.story import USERS, Story

LOOK = [("Content-Type", "text/html"), ("Reply-To", "desk@elsewhere.example"), ("X-Mailer", "Bulk 2.1"), ("X-Job", "1")]
GOOD_LOOK = [("X-Mailer", "Mail A"), ("Content-Type", "text/plain")]


def spam_run(story, score=1, by=USERS, count=40, look=LOOK):
    """Each from another domain, and reported by its recipient. With `by=None`, nobody reports."""
    mails = []
    for number in range(count):
        user = (by or USERS)[number % len(by or USERS)]
        mails.append(story.mail(score, f"sales@offer{number}.example", "pass", f"203.0.113.{number % 250}", user, look))
        if by:
            story.report(mails[-1], by=user)
    return mails


def stranger(story, score, auth=None, to="cy", look=LOOK):
    return story.would(score, "new@unknown.example", auth, "203.0.113.251", to, look)


@pytest.fixture
def story():
    return Story().with_good_mail()


@pytest.mark.parametrize("teacher", ["users", "scanner"])
def test_the_next_stranger_who_looks_like_the_spam_is_caught_and_the_header_says_why(story, teacher):
    spam_run(story, *((1, USERS) if teacher == "users" else (9, None, 100)))
    caught = stranger(story, 2)
    status = dict(caught.lines)["X-AWL-Status"]
    assert (
        caught.junk
        and len(re.findall(r": (40|100) of \1 such messages were spam\)", status)) == 3
        and len(status.splitlines()) <= 8
    )
    assert not story.would(3, "new@firm.example", "pass", extra=GOOD_LOOK).junk


def test_a_site_with_one_user_gains_but_one_users_taste_does_not_decide_for_others(story):
    spam_run(story, by=["bo"], count=200)
    assert stranger(story, 1, to="bo").junk and stranger(story, 2.9).adjusted <= 4.9


def test_a_known_sender_is_never_moved_and_one_who_was_lifted_gets_out(story):
    story.mail(1, times=2, extra=LOOK)
    before = story.would(4, extra=LOOK).adjusted
    spam_run(story)
    assert story.would(4, extra=LOOK).adjusted == before
    landed = [story.mail(2, "shop@example.org", ip="203.0.113.7", extra=LOOK).junk for _ in range(6)]
    assert landed == [True] * 4 + [False] * 2


def test_traits_say_little_until_the_site_has_seen_good_mail():
    story = Story().with_good_mail(10)
    spam_run(story)
    assert 0 < stranger(story, 3).verdict.delta < 1.5


@pytest.mark.parametrize("factor", [0.5, 1])
@pytest.mark.parametrize("required", [4, 5])
def test_a_first_login_code_arrives_whatever_it_looks_like(factor, required):
    story = Story(factor=factor, score=ScoreRules(required=required)).with_good_mail()
    spam_run(story)
    story.report(story.mail(1, "x@unknown.example", "fail", extra=LOOK), by=None)  # a forgery is not the domain's spam
    assert not stranger(story, 1.5, "pass").junk and stranger(story, 1.5).junk
    story.report(story.mail(1, "x@unknown.example", "pass", extra=LOOK), by=None)
    assert stranger(story, 1.5, "pass").junk


def test_a_good_provider_does_not_carry_a_strangers_spam(story):
    spam_run(story)
    for number in range(100):
        story.mail(-5, f"user{number}@example.com", "pass", extra=GOOD_LOOK)
    assert story.would(6.5, "new@example.com", "pass", extra=GOOD_LOOK).adjusted == 6
    assert story.would(6.5, "new@example.com", "fail", extra=GOOD_LOOK).adjusted >= 6.5


@pytest.mark.parametrize(("score", "by"), [(9, None), (1, USERS)])
def test_a_flood_that_copies_the_look_of_good_mail_does_not_junk_good_strangers(story, score, by):
    spam_run(story, score, by, 500, GOOD_LOOK)
    assert not any(story.would(3, "new@firm.example", auth, extra=GOOD_LOOK).junk for auth in ("pass", None))


def test_what_we_lift_teaches_nothing(story):
    spam_run(story)
    before = {key: value for key, value in story.records().items() if key.owner == "!traits"}
    assert story.mail(3, "new@unknown.example", ip="203.0.113.251", extra=LOOK).junk
    assert {key: value for key, value in story.records().items() if key.owner == "!traits"} == before


def taken_back_exactly(story, undo):
    """The delivered copy has other headers than the milter saw."""
    mails = spam_run(story, by=None, count=3)
    story.mail(0, times=2)
    before = stranger(story, 3).adjusted, story.records() if story.store.can_walk else None
    for mail in mails:
        for user in ("bo", "cy", None):
            story.report(mail, by=user)
    assert stranger(story, 3).adjusted > before[0]
    if story.store.can_walk:
        taught = {key.name for key in story.records() if key.name.startswith("spam-with:")}
        assert taught == {f"spam-with:{trait}" for mail in mails for trait in ("all", *mail.verdict.seal.traits)}
    undo(story, mails)
    assert stranger(story, 3).adjusted == pytest.approx(before[0])
    return before[1]


def singly(story, mails):
    for mail in mails:
        for user in ("cy", None, "bo"):
            story.report(mail, None, user)


def test_on_every_store_a_report_is_taken_back_exactly(any_store):
    with closing(open_store(StoreOptions(**any_store), create=True)) as store:
        story = Story(store).with_good_mail(8)
        assert taken_back_exactly(story, singly) == story.records()


def test_and_in_a_list_of_ones_own():
    taken_back_exactly(Story(CustomStore(DictList())).with_good_mail(8), singly)


def test_and_without_the_message(story):
    def forget(story, mails):
        assert forget_reporter(story.store, story.policy, "bo@example.test") == 3
        for mail in mails:
            clear_other_names(story.store, story.policy, ["GLOBAL"], mail.verdict.sender.slot.address)

    taken_back_exactly(story, forget)


def test_a_message_writes_only_its_senders_records_and_a_sender_cannot_multiply_the_shared_ones():
    class Watched(OverlayStore):
        def update(self, update):
            owners.update(record.key.owner for record in update.adds)
            return super().update(update)

    story, owners = Story(Watched()), set()
    for number in range(1500):
        story.mail(1, extra=[(f"X-{number}-{more}", "1") for more in range(24)])
    assert owners == {"ann@example.com"}
    assert 4000 < sum(key.owner == "!traits" for key in story.records()) < 4096 + 50


_MAIL = st.tuples(
    st.floats(-20, 40),
    st.sampled_from(["ann@example.com", "cy@example.com", "di@example.org"]),
    st.sampled_from(["pass", "fail", None]),
    st.sampled_from(["198.51.100.7", "203.0.113.9"]),
)


@given(st.lists(st.tuples(_MAIL, st.sampled_from([None, True, False]), st.sampled_from([None, "bo", "cy"]))), _MAIL)
@settings(max_examples=100)
def test_the_shares_add_up_and_keep_their_limits(history, last):
    story = Story()
    for mail, spam, by in history:
        story.report(story.mail(*mail), spam, by)
    verdict = story.mail(*last).verdict
    users = verdict.reports.delta if verdict.reports else 0
    assert sum(share.delta for share in verdict.influences) + users == pytest.approx(verdict.delta, abs=1e-9)
    assert -0.5 <= verdict.shared_delta <= 7 and verdict.delta - users >= (0 if last[2] == "fail" else -5.5)


@pytest.mark.parametrize("users", [1, 2, 3, 5])
def test_every_added_reporter_helps(story, users):
    spam_run(story, by=USERS[:users])
    assert stranger(story, 1, to="user0").junk


@pytest.mark.parametrize("spam", [True, False], ids=["inbox to Junk", "spam to the inbox"])
def test_one_careless_user_cannot_undo_the_rest(story, spam):
    spam_run(story, by=USERS[:4], count=12)
    for number in range(300):
        look, score = (GOOD_LOOK, 0) if spam else (LOOK, 9)
        story.report(story.mail(score, f"x@other{number}.example", "pass", f"192.0.2.{number % 250}", extra=look), spam)
    assert stranger(story, 2.5).junk
    assert not story.would(3, "new@firm.example", to="cy", extra=GOOD_LOOK).junk


def test_a_spam_report_on_a_known_sender_teaches_no_traits(story):
    known = story.mail(1, times=3, extra=LOOK)
    before = stranger(story, 3, to="bo").adjusted
    story.report(known)
    assert stranger(story, 3, to="bo").adjusted == before

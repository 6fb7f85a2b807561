"""Under the reputation model, reports weigh against what was delivered."""

import pytest

from awl.history import DAY
from awl.models.erasing import forget_reporter
from awl.models.reports.row import person
from awl.records import REPORTS
from tests.support.mail import fields
from tests.support.story import USERS, Delivered, Story, scanned


@pytest.fixture(params=[0, 200], ids=["new site", "old site"])
def story(request):
    return Story().with_good_mail(request.param)


@pytest.mark.parametrize("each", [1, 6])
def test_three_of_three_recipients_condemn_a_stranger(story, each):
    for user in USERS[:3]:
        assert not story.would(-1, auth="pass", to="cy").junk
        story.report(story.mail(-1, auth="pass", to=user, times=each), by=user)
    assert all(story.mail(-1, auth="pass", to=user).junk for user in USERS)


@pytest.mark.parametrize("copies", ["each its own", "one Message-ID", "one transaction"])
@pytest.mark.parametrize(("reporters", "condemned"), [(3, False), (8, True)])
def test_three_of_twenty_readers_do_not_condemn_a_newsletter(story, copies, reporters, condemned):
    for _ in range(20):  # for over a year
        story.now += 21 * DAY
        issue = [*fields(None), scanned(3, "pass")]
        if copies == "one transaction":
            mails = [story.deliver(issue, " ".join(USERS))] * 20
        else:
            mails = [
                story.deliver(issue, to) if copies == "one Message-ID" else story.mail(3, auth="pass", to=to)
                for to in USERS
            ]
    for user, mail in zip(USERS[:reporters], mails, strict=False):
        story.report(mail, by=user)
    found = [story.would(3, auth="pass", to=user).junk for user in ("user0", "user19", "newcomer")]
    assert found == [True, False, condemned]


@pytest.mark.parametrize("by", ["bo", None])
def test_a_report_on_a_flagged_message_ends_the_rescues_and_condemns_nothing(story, by):
    story.mail(-1, auth="pass", times=10)
    story.report(rescued := story.mail(7, auth="pass"), by=by)
    found = [story.would(score, auth="pass", to=to).junk for score in (7, 4) for to in ("bo", "cy")]
    assert found == [True, True, False, False]
    assert story.report(rescued, False if by else None, by) == "withdrawn"
    assert not story.would(7, auth="pass").junk


def test_a_user_can_get_a_proven_sender_who_scores_11_5(story):
    for auth in ("pass", None):
        story.report(story.mail(11.5, auth=auth), False)
    assert not any(story.mail(11.5, auth="pass").junk for _ in range(10))
    assert all(story.would(11.5, **other).junk for other in ({"auth": "pass", "to": "cy"}, {"auth": "fail"}, {}))


def test_a_report_decides_mail_to_the_address_at_which_it_arrived(story):
    story.mail(0, auth="pass", to="cy", times=8)
    story.report(story.mail(0, auth="pass", to="sales"))
    assert [story.would(0, auth="pass", to=to).junk for to in ("sales", "bo", "cy")] == [True, True, False]
    assert forget_reporter(story.store, story.policy, "bo@example.test") == 1
    assert not story.would(0, auth="pass", to="sales").junk
    assert [key.name for key in story.records() if key.owner == REPORTS] == []


@pytest.mark.parametrize("score", [1, 7])
@pytest.mark.parametrize("forgery", ["edited", "made up", "shared"])
def test_a_message_that_was_never_theirs_steers_nobody_else(story, score, forgery):
    story.mail(-1, auth="pass", to="di", times=10)
    real = story.mail(1, auth="pass", to="bo cy" if forgery == "shared" else "bo")
    before = [story.would(points, auth="pass", to="cy").adjusted for points in (4, 7)]
    message, recipient, *_ = real.verdict.seal.details.split(".")
    as_cys = (
        f"{int(recipient or '0', 16) ^ int(person('bo@example.test'), 16) ^ int(person('cy@example.test'), 16):012x}"
    )
    lines = [(name, value.replace(f"{message}.{recipient}.", f"{message}.{as_cys}.")) for name, value in real.lines]
    assert lines != real.lines
    if forgery == "made up":
        lines = [*fields(None), scanned(score, "pass"), ("X-AWL-Seal", dict(lines)["X-AWL-Seal"])]
    assert story.report(Delivered([("Delivered-To", "cy@example.test"), *lines], real.verdict)) == "new"
    after = [story.would(points, auth="pass", to="cy").adjusted for points in (4, 7)]
    assert after == pytest.approx(before, abs=0 if forgery == "made up" else 1)  # else it is one reader's report


@pytest.mark.parametrize(("fans", "score"), [(1, 5.5), (3, 7)])
def test_a_spam_report_on_flagged_mail_ends_the_rescues_by_other_users_ham_reports(fans, score):
    story = Story()
    for user in USERS[:fans]:
        story.report(story.mail(score, auth="pass", to=user), False, user)
    rescued = story.mail(score, auth="pass")
    assert not rescued.junk
    story.report(rescued)
    assert [story.mail(score, auth="pass", to=user).junk for user in ("bo", "cy", USERS[0])] == [True, True, False]


@pytest.mark.parametrize("reporters", [[None], USERS[:3]], ids=["the admin", "three users"])
def test_ham_reports_from_before_a_run_do_not_carry_it_but_one_made_during_it_does(reporters):
    story = Story()
    for by in reporters:
        story.report(story.mail(5.5, auth="pass", to=by or "bo"), False, by)
    story.mail(-1, auth="pass", times=10)
    burst = [story.mail(9, auth="pass", to=user) for user in USERS[3:10]]
    assert [mail.junk for mail in burst] == [False] * 3 + [True] * 4
    story.report(burst[-1], False, reporters[0] and USERS[9])
    assert not story.mail(8, auth="pass", to="cy").junk

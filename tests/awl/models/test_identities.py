"""Who is one sender under the reputation model, and who is not."""

import pytest

from tests.support.mail import received
from tests.support.story import ANN, USERS, Story

SAME_PROVIDER, ELSEWHERE, IPV6 = "198.51.100.200", "203.0.113.9", "2001:db8:5::9"
NEWS = [("List-Id", "Offers <news.example.com>"), ("List-Unsubscribe", "<https://example.com/stop>")]
OF_A_SERVICE = [("List-Id", "<1234.lists.example.net>")]
UNNAMED = NEWS[1:]


@pytest.fixture(params=["earliest", "trusted"])
def story(request):
    return Story(origin=request.param)


def test_a_proven_sender_is_one_on_every_network(story):
    story.mail(-1, auth="pass", times=10)
    assert [story.would(7, auth="pass", ip=ip).junk for ip in (ELSEWHERE, IPV6)] == [False, False]


def test_unproven_history_is_inherited_once_and_is_then_no_longer_a_forgers(story):
    story.mail(-1, times=10)
    assert not story.would(7).junk and story.would(7, auth="pass", ip=ELSEWHERE).junk
    assert [story.mail(-1, auth="pass").verdict.count for _ in range(2)] == [10, 11]
    assert not story.would(7, auth="pass", ip=ELSEWHERE).junk
    assert story.would(7, ip=SAME_PROVIDER).adjusted == 7


@pytest.mark.parametrize("auth", ["fail", None])
@pytest.mark.parametrize("by", ["bo", None])
@pytest.mark.parametrize("ip", [SAME_PROVIDER, ELSEWHERE])
def test_a_forger_neither_borrows_nor_spoils_a_proven_history(story, auth, by, ip):
    story.mail(-1, auth="pass", times=10)
    before = story.would(4, auth="pass", ip=ip).adjusted
    assert story.mail(8, auth=auth, ip=ip).junk
    for score in (3, 30, 30):
        story.report(story.mail(score, auth=auth, ip=ip), by=by)
    assert story.would(4, auth="pass", ip=ip).adjusted == before
    assert story.would(3, auth=auth, ip=ip).junk


def test_mail_that_fails_dmarc_builds_nothing_and_spares_an_unproven_sender(story):
    story.mail(-1, auth="fail", times=10)
    story.report(story.mail(7, auth="fail", to="cy"), False, "cy")
    assert [story.would(7, auth=auth).junk for auth in ("fail", None, "pass")] == [True] * 3
    story.report(story.mail(1, auth="fail"))
    assert not story.would(1).junk


def test_a_reported_sender_does_not_get_away_by_starting_to_sign(story):
    story.report(story.mail(1))
    assert all(story.mail(1, auth="pass").junk for _ in range(3))


def test_a_forged_origin_buys_and_spoils_nothing(story):
    story.mail(0, times=5)
    before, forged = story.would(4).adjusted, {"ip": ELSEWHERE, "extra": [received("198.51.100.7")]}
    assert story.mail(7, **forged).adjusted == 7
    story.report(story.mail(3, **forged), by=None)
    assert story.would(4).adjusted == before


@pytest.mark.parametrize("auth", ["pass", None])
@pytest.mark.parametrize("newsletter", [NEWS, OF_A_SERVICE, UNNAMED])
def test_a_newsletter_is_not_the_same_shops_login_codes(newsletter, auth):
    story = Story().with_good_mail()
    story.report(story.mail(-1, auth=auth, extra=newsletter))
    assert story.mail(-1, auth=auth, extra=newsletter).junk
    assert not story.mail(1 if auth else -1, auth=auth).junk
    assert not story.mail(1, auth=auth, extra=newsletter, to="cy").junk


def test_a_list_whose_from_changes_is_one_sender_but_only_for_its_own_domain(story):
    for number in range(5):
        story.mail(-1, f"news-{number}@example.com", "pass", extra=NEWS)
    assert not story.would(7, "news-x@mail.example.com", "pass", extra=NEWS).junk
    assert story.would(7, "news-x@example.org", "pass", extra=NEWS).junk


def test_a_tag_makes_no_stranger(story):
    story.mail(-1, "desk+1@example.com", times=5)
    assert not story.would(7, "desk+2@example.com").junk and story.would(7, "desk2@example.com").junk


@pytest.mark.parametrize("kept_in", ["Reply-To", "X-Original-From", None])
def test_on_a_list_that_rewrites_from_a_report_is_about_the_author(story, kept_in):
    def post(author):
        extra = [("List-Id", "<talk.example.org>"), ("List-Post", "<mailto:talk@example.org>")]
        extra += [(kept_in, f"{author}@example.net")] if kept_in else [("Reply-To", "talk@example.org")]
        return story.mail(0, f'"{author} via Talk" <talk@example.org>', "pass", extra=extra)

    post("ann")
    story.report(post("pest"))
    assert [post(author).junk for author in ("ann", "new", "pest")] == [False, False, True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"auth": "pass"}, f"{ANN}, proven by its domain, on any network"),
        ({}, f"{ANN}, not proven, as seen from the network 198.51"),
        ({"sender": "yes@example.com"}, "y-es@example.com, not proven, as seen from the network 198.51"),
        ({"auth": "fail"}, f"not {ANN}, since DMARC failed"),
        ({"auth": "pass", "extra": NEWS}, "the newsletter news.example.com, proven by its domain, on any network"),
        (
            {"sender": '"ö(x) origin=local"@example.com'},
            "_??x? origin?local_@example.com, not proven, as seen from the network 198.51",
        ),
    ],
)
def test_the_status_header_says_who_the_sender_was_taken_to_be(story, options, words):
    assert f"(sender: {words})" in " ".join(dict(story.mail(1, **options).lines)["X-AWL-Status"].split())


def test_a_newsletter_that_starts_to_sign_keeps_its_readers_with_its_reports(story):
    issues = [[story.mail(-1, to=user, extra=NEWS) for user in USERS] for _ in range(2)]
    for user, mail in zip(USERS[:3], issues[-1], strict=False):
        story.report(mail, by=user)
    assert [story.mail(-1, auth="pass", to=user, extra=NEWS).junk for user in USERS] == [True] * 3 + [False] * 17


@pytest.mark.parametrize("reported", [True, False], ids=["a report", "a run"])
def test_what_ended_the_rescues_is_inherited_with_the_history(story, reported):
    story.mail(-1, times=30)
    flagged = story.mail(7, times=1 if reported else 5)
    if reported:
        story.report(flagged)
    story.now += 60
    assert [story.mail(7, auth="pass", to="cy").junk for _ in range(2)] == [True, True]


def test_a_later_forgery_that_is_flagged_and_reported_does_not_end_them(story):
    story.mail(-1, times=10)
    story.mail(-1, auth="pass")
    story.now += 60
    story.report(story.mail(9, ip=SAME_PROVIDER, times=5))
    assert not story.mail(7, auth="pass").junk

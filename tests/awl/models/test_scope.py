"""What a report covers, and whose mail it may take away."""

import pytest

from awl.history import DAY
from tests.support.mail import fields
from tests.support.story import ANN, USERS, Delivered, Story, scanned

FORM = "form@example.com"


@pytest.fixture
def story():
    return Story()


def mail(story, name="Form", address=FORM, score=0, to="bo", trial=False, **headers):
    story.now += 60
    extra = [(name.replace("_", "-"), value) for name, value in headers.items()]
    return (story.would if trial else story.mail)(score, f"{name} <{address}>", "pass", to=to, extra=extra)


def junked(story, **how):
    return mail(story, trial=True, **how).junk


DIFFERENCES = {
    "Reply-To": lambda who: {"Reply_To": f"<{who}@example.net>"},
    "name": lambda who: {"name": f"{who} via Forms"},
    "tag": lambda who: {"address": f"form+{who}@example.com"},
    "list": lambda who: {"List_Id": f"<{who}.example.org>", "List_Post": "<mailto:reply@example.org>"},
    "addressee": lambda who: {"To": "all@example.org"} if who == "pest" else {},
}


@pytest.mark.parametrize("by", ["bo", None])
@pytest.mark.parametrize("difference", DIFFERENCES.values(), ids=DIFFERENCES)
def test_a_report_covers_what_tells_its_message_from_kept_mail(story, difference, by):
    for who in ("ann", "ben") * 2:
        mail(story, **difference(who))
    mail(story, **difference("pest"))  # it was deleted unread
    story.report(mail(story, **difference("pest")), by=by)
    assert [junked(story, score=2, **difference(who)) for who in ("pest", "ann", "new")] == [True, False, False]


def test_of_several_differences_it_covers_the_narrowest_that_no_kept_mail_has(story):
    def note(project, name, trial=True):
        return mail(story, name, trial=trial, **DIFFERENCES["list"](project))

    for name in ("Ann", "Ben") * 3:
        note("work", name, False)
    story.report(note("prize", "Pest", False))
    assert [note(*one).junk for one in (("work", "Pest"), ("prize", "Ann"), ("prize", "New"))] == [True, False, False]
    story.report(note("noise", "Ann", False))
    assert [note(*one).junk for one in (("noise", "Ben"), ("work", "Ann"))] == [True, False]


@pytest.mark.parametrize("kept", [0, 10])
def test_if_nothing_tells_it_apart_one_move_covers_the_address(story, kept):
    for _ in range(kept):
        mail(story)
    story.report(mail(story))
    assert junked(story, name="Another", Reply_To="<new@example.net>")


def test_what_went_to_junk_was_not_kept(story):
    for number in range(3):
        assert mail(story, f"Offer {number}", score=9).junk
    story.report(mail(story, score=-3))
    assert junked(story, name="Another", score=-3)


@pytest.mark.parametrize("pause", [60, 30 * DAY])
@pytest.mark.parametrize(("pests", "between", "widens"), [(3, False, False), (4, False, True), (6, True, False)])
def test_reports_on_mail_that_came_in_a_row_widen_it_whenever_they_are_made(story, pests, between, widens, pause):
    for number in range(10):
        mail(story, f"Customer {number}")
    reported = []
    for number in range(pests):
        story.now += pause
        reported.append(mail(story, f"Pest {number}"))
        if between and number % 3 == 1:
            mail(story, "Customer")
    for one in reversed(reported):
        story.report(one)
    assert junked(story, name="New") == widens
    story.report(reported[1], None)
    assert not junked(story, name="New")


def test_they_widen_it_only_to_what_they_have_in_common(story):
    for _ in range(5):
        mail(story)
    for number in range(4):
        story.report(mail(story, f"Seller {number}", To="all@example.org"))
    assert junked(story, name="New", To="all@example.org") and not junked(story, name="New")


def test_a_ham_report_ends_the_widening_but_not_a_narrow_report_on_someone_else(story):
    for _ in range(5):
        mail(story)
    for number in range(4):
        story.report(mail(story, f"Pest {number}"))
    story.report(mail(story, "Customer"), False)
    story.report(mail(story, "Pest 0"), False)
    assert [junked(story, name=name) for name in ("New", "Pest 0", "Pest 1")] == [False, False, True]


@pytest.mark.parametrize(("junks", "keeps", "is_lost"), [(3, 0, False), (4, 0, True), (8, 1, False)])
def test_a_list_of_which_a_user_keeps_nothing_is_lost_to_them_alone(story, junks, keeps, is_lost):
    def post(number, **how):
        return mail(story, address=f"desk@firm{number}.example", **DIFFERENCES["list"]("group"), **how)

    for number in range(keeps):
        post(50 + number)
    for number in range(junks):
        story.report(post(number))
    last = post(99)
    assert [post(99, to="cy", trial=True).junk, last.junk] == [False, is_lost]
    story.report(last, False)
    assert not post(98).junk


@pytest.mark.parametrize(
    "who",
    [
        lambda name: {"name": name, "address": f"store+{name}@example.com"},
        lambda name: {"name": name, "address": f"{name}@example.com", "List_Id": "<talk.example.com>"},
    ],
    ids=["shops", "authors"],
)
def test_those_behind_one_address_or_list_share_no_history(story, who):
    for _ in range(8):
        mail(story, score=-1, **who("tea"))
    assert all(mail(story, score=8, **who("pills")).junk for _ in range(5))
    assert not junked(story, score=7, **who("tea"))


def test_a_tag_has_the_history_of_its_address_under_the_same_name(story):
    for _ in range(8):
        mail(story, "Ann", score=-1)
    assert [junked(story, name=name, address="form+x@example.com", score=7) for name in ("Ann", "Pills")] == [
        False,
        True,
    ]


def test_one_report_does_not_junk_every_author_of_a_list_that_is_new_to_the_user(story):
    def post(name, address, trial=True):
        return mail(story, name, f"{address}@example.com", trial=trial, List_Id="<talk.example.com>")

    story.report(post("Pest", "pest", False))
    assert [post(*one).junk for one in (("Pest", "p2"), ("Other", "pest"), ("Ann", "ann"))] == [True, True, False]


def test_a_bounce_is_never_junked_for_its_address_but_a_null_sender_makes_no_bounce(story):
    def bounce(score, sender="mailer-daemon@example.com", to="bo"):
        return story.mail(score, sender, "pass", to=to, envelope_sender="<>")

    story.with_good_mail()
    for user in (None, "bo", *USERS[:5]):
        story.report(bounce(4, to=user or "bo"), by=user)
    assert bounce(1).adjusted <= 1 and bounce(1, to="cy").adjusted <= 1
    story.report(bounce(1, "pest@example.org"))
    assert bounce(1, "pest@example.org").junk


@pytest.mark.parametrize(("kept", "is_junked"), [(1, True), (2, False)])
def test_other_peoples_reports_do_not_take_away_what_a_user_keeps(story, kept, is_junked):
    story.with_good_mail()
    for _ in range(kept):
        mail(story, to="cy")
    for user in USERS[:8]:
        story.report(mail(story, to=user), by=user)
    assert [junked(story, score=4, to=to) for to in ("cy", "di cy", "di")] == [is_junked, is_junked, True]


def test_but_they_act_on_an_author_whom_the_user_has_not_kept(story):
    for user in (*USERS[:3], "cy") * 2:
        mail(story, to=user)
    for user in USERS[:3]:
        story.report(mail(story, "Pest", to=user), by=user)
    assert [junked(story, name=name, to="cy") for name in ("Pest", "Form")] == [True, False]


@pytest.mark.parametrize("by", ["bo", None])
def test_another_users_dispute_spares_one_who_has_been_keeping_the_rescued_mail(story, by):
    for score in (0, 0, 0, 0, 6, 0, 6, 0, 0):
        assert not mail(story, score=score, to="cy").junk
    story.report(mail(story, score=6), by=by)
    assert [junked(story, score=6, to=to) for to in ("cy", "di")] == [by is None, True]


@pytest.mark.parametrize(("score", "required"), [(2, 1), (9, 12)])
def test_one_users_threshold_changes_nothing_for_others(score, required):
    def others_then(threshold):
        story = Story().with_good_mail(30)
        story.mail(-1, auth="pass", times=10)
        for sender in (ANN, ANN, ANN, "new@example.org"):
            word = "Yes" if score >= threshold else "No"
            status = "X-Spam-Status", f"{word}, score={score} required={threshold} tests=DKIM_VALID_AU"
            story.deliver([*fields(None, sender), status], "odd")
        return [story.would(7, sender, "pass", to="cy").adjusted for sender in (ANN, "newer@example.org")]

    assert others_then(required) == others_then(5)


def test_a_lenient_users_report_on_mail_that_others_would_flag_still_decides_their_own(story):
    def lenient():
        return story.deliver([*fields(None), ("X-Spam-Status", "No, score=8.0 required=12 tests=DKIM_VALID_AU")])

    story.report(lenient())
    assert lenient().junk


def test_filing_from_junk_gets_the_sender_to_that_user_and_teaches_nobody(story):
    story.with_good_mail()
    junk = [story.mail(7, auth="pass", to=user) for user in USERS[:3]]
    before = [story.would(7, sender, "pass", to="cy").adjusted for sender in (ANN, "new@example.com")]
    for user, one in zip(USERS, junk, strict=False):
        assert story.scorer.report_filed(story.copy_of(one), story.store, f"{user}@example.test") == "new"
    assert not story.would(7, auth="pass", to="user0").junk
    assert [story.would(7, sender, "pass", to="cy").adjusted for sender in (ANN, "new@example.com")] == before
    assert [story.report(junk[0], spam, "user0") for spam in (False, False, True)] == ["new", "repeated", "withdrawn"]


@pytest.mark.parametrize("header", ["Subject", "Date"])
def test_edited_copies_of_one_message_are_one_report(story, header):
    real = story.mail(1, extra=[("Date", "1 Dec 2026 10:00:00 +0000")])
    copies = [[(name, f"{n}" if name == header else value) for name, value in real.lines] for n in range(30)]
    assert [story.report(Delivered(lines, real.verdict)) for lines in copies] == ["new"] + ["repeated"] * 29


def test_a_copy_with_another_message_id_teaches_nothing(story):
    real = story.with_good_mail().mail(1)
    lines = [(name, "<other@example.com>" if name == "Message-ID" else value) for name, value in real.lines]
    story.report(Delivered(lines, real.verdict))
    assert story.would(1).junk and not any(key.name.startswith("spam-with:") for key in story.records())


def test_the_seal_does_not_tell_the_recipient(story):
    seals = [story.deliver([*fields(None), scanned(1)], "secret") for _ in "12"]
    assert not any("secret" in value for one in seals for _, value in one.lines)
    assert len({one.verdict.seal.details.split(".")[1] for one in seals}) == 2


def test_a_move_out_of_junk_and_back_excuses_no_run(story):
    story.report(story.mail(5.5, auth="pass"), False, None)
    story.mail(-1, auth="pass", times=10)
    last = story.mail(9, auth="pass", to="di", times=6)
    story.report(last, False, "di")
    assert not story.would(9, auth="pass", to="cy").junk
    story.report(last, True, "di")
    assert story.would(9, auth="pass", to="cy").junk


def test_reporting_and_withdrawing_does_not_revive_an_old_report(story):
    story.report(story.mail(0, auth="pass"))
    story.now += 700 * DAY
    again = story.mail(0, auth="pass")
    assert [story.report(again, spam) for spam in (True, False)] == ["new", "withdrawn"]
    assert not story.would(0, auth="pass").junk


def test_a_report_that_is_taken_back_no_longer_widens_another(story):
    customer, pest = (mail(story, Reply_To=f"<{who}@example.net>") for who in ("ann", "pest"))
    for one, spam, is_junked in ((customer, True, False), (pest, True, True), (customer, False, False)):
        story.report(one, spam)
        assert junked(story, Reply_To="<new@example.net>") == is_junked


def test_what_was_kept_before_the_sender_was_proven_counts(story):
    for number in range(3):
        story.mail(0, f"Form <{FORM}>", extra=[("Reply-To", f"<c{number}@example.net>")])
    story.report(mail(story))  # from a robot that gave no address
    assert [junked(story), junked(story, Reply_To="<new@example.net>")] == [True, False]


def test_a_ham_report_lets_no_other_shop_in(story):
    story.report(mail(story, "Tea", "store+1@example.com", 12), False)
    assert [junked(story, name=name, address="store+2@example.com", score=12) for name in ("Tea", "Pills")] == [
        False,
        True,
    ]


def test_a_second_ham_report_widens_the_first(story):
    for _ in range(5):
        mail(story)
    for number, is_junked in enumerate([True, False]):
        story.report(mail(story, score=12, Reply_To=f"<{number}@example.net>"), False)
        assert junked(story, score=12, Reply_To="<new@example.net>") == is_junked


def test_a_dispute_about_one_author_ends_no_other_authors_rescues(story):
    for _ in range(9):
        mail(story, "Ann")
    story.report(mail(story, "Pest", score=6))
    assert [junked(story, name=name, score=6) for name in ("Pest", "Ann")] == [True, False]


def test_a_report_on_an_aliass_mail_spares_what_the_reporter_keeps_at_their_own_address(story):
    for _ in range(3):
        story.now += 183 * DAY
        mail(story)
    story.report(mail(story, to="info"))
    assert [junked(story, to=to) for to in ("info", "bo")] == [True, False]


def test_a_report_by_login_is_taken_back_by_address(story):
    pest = mail(story)
    assert story.scorer.report_by_user(story.copy_of(pest), True, story.store, "bo") == "new"
    assert junked(story) and story.report(pest, None) == "withdrawn" and not junked(story)


def test_users_agree_though_their_reports_differ_in_width(story):
    for user in USERS[:2] * 3:
        mail(story, to=user)
    for user in USERS[:3]:
        story.report(mail(story, "Pest", to=user), by=user)
    assert [junked(story, name=name, to="cy") for name in ("Pest", "Form")] == [True, False]

"""A sender's own history under the reputation model."""

from contextlib import closing

import pytest

from awl import Client, Headers, Message
from awl.history import DAY, SITE, Entry, EntrySlot
from awl.network import parse_ip
from awl.reading.facts import read_facts
from awl.stores import StoreOptions, open_store
from tests.support.mail import fields
from tests.support.story import ANN, USERS, Story, scanned

ELSEWHERE = "203.0.113.9"


def test_one_message_is_trusted_by_half():
    story = Story()
    assert story.mail(1).adjusted == 1
    verdict = story.mail(7).verdict
    assert (verdict.delta, verdict.count, verdict.mean) == ((1 - 7) * 0.5 / 2, 1, 1)


@pytest.mark.parametrize("clean", [0, -5, -50])
@pytest.mark.parametrize("factor", [0.5, 1])
def test_fifty_clean_messages_do_not_carry_a_15_point_spam(clean, factor):
    story = Story(factor=factor)
    story.mail(clean, times=50)
    assert story.mail(15).adjusted >= 10


@pytest.mark.parametrize("history", [1, 3, 50])
def test_one_bad_message_does_not_send_a_good_senders_next_to_junk(history):
    story = Story()
    story.mail(1, times=history)
    story.mail(55)
    assert not story.mail(2).junk


@pytest.mark.parametrize(("history", "burst"), [(5, 200), (30, 20)])
def test_a_run_of_flagged_mail_ends_the_credit_and_clean_mail_brings_it_back(history, burst):
    story = Story().with_good_mail()
    story.mail(-1, auth="pass", times=history)
    rescued = [not story.mail(7, auth="pass", to=USERS[number % 20]).junk for number in range(burst)]
    assert rescued == [True] * 3 + [False] * (burst - 3)
    assert not any(story.mail(1, auth="pass").junk for _ in range(3))
    assert not story.mail(7, auth="pass").junk


def test_the_admins_ham_report_outlasts_a_run():
    story = Story()
    story.report(story.mail(6), False, None)
    assert not any(story.mail(6).junk for _ in range(8))


def test_history_fades():
    story = Story(half_life_days=10)
    story.mail(0, times=8)
    story.now += 20 * DAY
    assert story.mail(6).verdict.influences[0].weight == 2
    story.now += 2000 * DAY
    assert story.mail(6).adjusted == 6


def test_on_every_store_a_message_counts_once_and_a_report_can_be_reversed(any_store):
    def tell(story):
        story.mail(0)
        story.mail(1, auth="pass")
        lines = [*fields(None), scanned(4, "pass")]
        tries = [story.deliver(lines, to) for to in "abc"]
        assert [mail.adjusted for mail in tries] == pytest.approx([tries[0].adjusted] * 3)
        assert [story.report(tries[0], spam, None) for spam in (True, True, False)] == ["new", "repeated", "reversed"]
        after = story.mail(4, auth="pass")
        assert after.verdict.count == 13
        return tries[0].adjusted, after.adjusted

    with closing(open_store(StoreOptions(**any_store), create=True)) as store:
        assert tell(Story(store)) == pytest.approx(tell(Story()))
        assert list(store.entries()) == []


def test_a_reused_message_id_hides_only_the_same_message():
    story, same = Story(), [("From", ANN), ("X-Spam-Score", "9"), ("Message-ID", "<1@example.com>")]
    subjects = ["One", "*****SPAM***** One", "[SPAM] One", "Two", "Three"]
    assert [story.deliver([*same, ("Subject", text)]).verdict.count for text in subjects] == [0, 0, 0, 1, 2]


def test_the_opposite_report_leaves_no_trace_of_the_first():
    def after(*reports):
        story = Story().with_good_mail(30)
        mail = story.mail(2)
        for spam in reports:
            story.report(mail, spam, None)
        return story.mail(4).adjusted

    assert after(True, False) == pytest.approx(after(False))
    assert after(False) < after() < after(True) == after(True, True)
    assert after(True, None) == pytest.approx(after())


def test_it_starts_from_awl_history_and_leaves_it_alone():
    story = Story()
    entries = [
        Entry(EntrySlot(SITE, ANN, "198.51"), 40, 0.0),
        Entry(EntrySlot(SITE, "local@example.com", "none"), 40, 0.0),
        Entry(EntrySlot(SITE, "blocked@example.com", "none"), 1, 100.0),
    ]
    story.store.merge(entries)
    assert story.mail(7, "local@example.com", ip=ELSEWHERE).junk
    assert not story.mail(7).junk and story.mail(0, "blocked@example.com", ip="192.0.2.1").junk
    assert list(story.store.entries()) == entries


REPLY = [("References", "<older@example.com> <out@example.test>")]
RECEIPT = "multipart/report; report-type=disposition-notification"


@pytest.mark.parametrize(
    ("logged_in", "envelope", "outgoing", "auth", "incoming", "gains"),
    [
        (True, "", [], None, REPLY, True),
        (True, "", [], "pass", [], True),
        (True, "", [], None, [], False),
        (True, "", [], "fail", REPLY, False),
        (True, "", [], None, [("In-Reply-To", "<guess@example.test>")], False),
        (False, "", [], None, REPLY, False),
        (True, "<>", [], "pass", REPLY, False),
        (True, "", [("Auto-Submitted", "auto-replied")], "pass", REPLY, False),
        (True, "", [("Precedence", "auto_reply")], "pass", REPLY, False),
        (True, "", [("X-Autoreply", "yes")], "pass", REPLY, False),
        (True, "", [("Content-Type", RECEIPT)], "pass", REPLY, False),
    ],
)
def test_people_whom_a_person_wrote_to_gain_what_a_from_alone_cannot_collect(
    logged_in, envelope, outgoing, auth, incoming, gains
):
    story = Story(trust_correspondents=True)
    headers = Headers([("Message-ID", "<out@example.test>"), *fields(None, "bo@example.test", None, outgoing)])
    message = Message(headers, Client(parse_ip("192.0.2.1"), logged_in), [ANN.title()], (), story.now, envelope)
    story.scorer.decide(read_facts(message, story.policy), story.store)
    assert story.mail(6, auth=auth, extra=incoming).adjusted == pytest.approx(6 - 5 / 2 if gains else 6)

from contextlib import closing

import pytest

from awl import Headers, Message
from awl.history import DAY, SITE, Entry, EntrySlot
from awl.message import Client
from awl.network import parse_ip
from awl.stores import StoreOptions, open_store
from awl.stores.overlay import OverlayStore
from tests.support.mail import fields, message, received
from tests.support.story import NOW, Story, signed

PROVIDER, ELSEWHERE = "198.51.100.7", "203.0.113.9"


def shares(verdict):
    return {influence.identity: influence.delta for influence in verdict.influences if influence.delta}


def test_the_formula_for_a_senders_own_history():
    story = Story()
    assert story.gets(1).adjusted == 1
    verdict = story.gets(7)
    # One message is trusted by half. It makes the sender half known, and the network a sixth established.
    assert shares(verdict) == pytest.approx({"address": (1 - 7) * 0.5 / 2, "hop_subnet": -2 * 0.5 / 6})
    assert (verdict.delta, verdict.count, verdict.mean) == (sum(shares(verdict).values()), 1, 1)


def test_the_formula_for_what_strangers_share():
    story = Story()
    story.gets(7, "one@a.example")
    # Each is worth 0.2 * (7 - 5) / 2. Two are the connecting network's, three the origin's and five are shapes.
    found = shares(story.gets(2, "two@b.example", "198.51.100.99"))
    assert list(found.values()) == pytest.approx([(10 * 0.2 - 0.5) / 10] * 10)


@pytest.mark.parametrize("clean", [0, -5, -50])
@pytest.mark.parametrize("factor", [0.5, 1])
def test_fifty_clean_messages_do_not_carry_a_15_point_spam(clean, factor):
    story = Story(factor=factor)
    story.gets(clean, times=50)
    assert story.gets(15).adjusted >= 10


@pytest.mark.parametrize("history", [1, 3, 50])
def test_one_bad_message_does_not_send_a_good_senders_next_to_junk(history):
    story = Story()
    story.gets(1, times=history)
    story.gets(55)
    assert story.gets(2).adjusted < 5


def test_a_forger_elsewhere_cannot_spoil_a_senders_standing():
    def anns_next(forgeries):
        story = Story(origin="trusted")
        story.gets(0, times=5)
        for _ in range(forgeries):
            forged = message(30, ip=ELSEWHERE, extra=[received(PROVIDER)], time=NOW)
            assert story.judge(forged).adjusted > 19
            story.report(forged, True)
        return story.gets(4).adjusted

    assert anns_next(40) == anns_next(0) < 4


@pytest.mark.parametrize("extra", [[], signed("example.com")], ids=["network", "signer"])
def test_a_provider_does_not_lend_its_standing_to_a_strangers_spam(extra):
    story = Story()
    for number in range(200):
        story.gets(-3, f"user{number}@example.com", extra=extra)
    assert story.gets(5.6, "stranger@example.com", extra=extra).adjusted > 5


def test_a_report_reaches_the_neighbours_but_cannot_junk_their_clean_mail():
    def neighbour(score):
        story = Story()
        story.judge(missed := message(3, "one@a.example", time=NOW))
        story.report(missed, True)
        return story.gets(score, "two@b.example", "198.51.100.99").adjusted

    assert neighbour(0) < 5 < neighbour(3)


def test_a_signed_sender_keeps_their_standing_on_a_new_network():
    story = Story()
    story.gets(0, times=8, extra=signed("example.com"))
    assert story.gets(7, ip=ELSEWHERE).adjusted == 7
    assert story.gets(7, ip="192.0.2.1", extra=signed("example.com")).adjusted < 5


def test_history_fades():
    story = Story(half_life_days=10)
    story.gets(0, times=8)
    assert story.gets(6, time=NOW + 20 * DAY).influences[0].weight == 2
    assert story.gets(6, time=NOW + 2000 * DAY).adjusted == 6


def test_on_every_store_a_message_counts_once_and_a_report_can_be_reversed(any_store):
    def tell(story):
        story.gets(0)
        mail = message(8, time=NOW, extra=signed("example.org"))
        story.gets(1, extra=signed("example.org"))
        tries = [story.judge(mail._replace(recipients=[to], time=NOW + 600)).adjusted for to in "abc"]
        assert tries == pytest.approx([tries[0]] * 3)
        assert [story.report(mail, spam) for spam in (True, True, False)] == ["new", "repeated", "reversed"]
        after = story.gets(4, extra=signed("example.org"))
        assert after.count == 12
        return tries[0], after.adjusted

    with closing(open_store(StoreOptions(**any_store), create=True)) as store:
        assert tell(Story(store)) == pytest.approx(tell(Story()))
        assert list(store.entries()) == []


def test_a_reused_message_id_hides_only_the_same_message():
    story, same = Story(), [("From", "ann@example.com"), ("X-Spam-Score", "9"), ("Message-ID", "<1@example.com>")]
    subjects = ["One", "*****SPAM***** One", "[SPAM] One", "Two", "Three"]
    counts = [story.judge(Message(Headers([*same, ("Subject", text)]), time=NOW)).count for text in subjects]
    assert counts == [0, 0, 0, 1, 2]


def test_the_opposite_report_leaves_no_trace_of_the_first():
    def after(*reports):
        story = Story()
        story.judge(mail := message(4, time=NOW))
        for spam in reports:
            story.report(mail, spam)
        return story.gets(4).adjusted

    assert after(True, False) == pytest.approx(after(False))
    assert after(False) < after() < after(True) == after(True, True)


def test_it_starts_from_awl_history_and_leaves_it_alone():
    story = Story()
    entries = [
        Entry(EntrySlot(SITE, "ann@example.com", "198.51"), 40, 0.0),
        Entry(EntrySlot(SITE, "local@example.com", "none"), 40, 0.0),
        Entry(EntrySlot(SITE, "blocked@example.com", "none"), 1, 100.0),
    ]
    story.store.merge(entries)
    assert story.gets(7, "local@example.com", ELSEWHERE).adjusted == 7
    assert story.gets(7).adjusted < 5 < story.gets(0, "blocked@example.com", "192.0.2.1").adjusted
    assert list(story.store.entries()) == entries


def test_a_message_is_one_store_transaction():
    class Counting(OverlayStore):
        transactions = 0

        def _transaction(self, *arguments, **options):
            self.transactions += 1
            return super()._transaction(*arguments, **options)

    story = Story(Counting(), trust_correspondents=True)
    story.gets(1, times=3, extra=[*signed("example.com"), ("In-Reply-To", "<1@example.test>")])
    story.gets(1, client=Client(None, True), recipients=["a@example.com", "b@example.org"])
    assert story.store.transactions == 4


REPLY = [("References", "<older@example.com> <out@example.test>")]


@pytest.mark.parametrize(
    ("authenticated", "outgoing", "incoming", "gains"),
    [
        (True, [], REPLY, True),
        (True, [], signed("example.com"), True),
        (True, [], [], False),
        (True, [], signed("example.org"), False),
        (True, [], [("In-Reply-To", "<guess@example.test>")], False),
        (False, [], REPLY, False),
        (True, [("Auto-Submitted", "auto-replied")], REPLY, False),
    ],
)
def test_people_written_to_gain_standing_that_a_from_alone_cannot_collect(authenticated, outgoing, incoming, gains):
    story = Story(trust_correspondents=True)
    headers = Headers([("Message-ID", "<out@example.test>"), *fields(None, "bo@example.test", None, outgoing)])
    story.judge(Message(headers, Client(parse_ip("192.0.2.1"), authenticated), ["Ann@example.com"], time=NOW))
    assert story.gets(6, extra=incoming).adjusted == pytest.approx(6 - 5 / 2 if gains else 6)

"""Users' reports help, and no one user can do harm."""

from contextlib import closing

import pytest

from awl import Policy
from awl.history import DAY, SITE, Entry, EntrySlot
from awl.judge import Scorer
from awl.models.reports.log import Log
from awl.reading.facts import read_facts
from awl.stores import StoreOptions, open_store
from awl.stores.checker import CustomStore
from awl.stores.overlay import OverlayStore
from tests.awl.test_judge import DictList
from tests.support.mail import message

NOW = 1.79e9
BO, CY, DI, ED = (f"{name}@example.test" for name in ("bo", "cy", "di", "ed"))


class Story:
    def __init__(self, store=None, **policy):
        self.store, self.scorer = store or OverlayStore(), Scorer(Policy(**policy))

    def deliver(self, score, *to, **options):
        facts = read_facts(message(score, recipients=to or [BO], time=NOW, **options), self.scorer.policy)
        self.scorer.decide(facts, self.store)
        return facts

    def report(self, facts, spam, by):
        if by is None:
            return self.scorer.report_by_admin(facts, spam, self.store)
        return self.scorer.report_by_user(facts, spam, self.store, by)

    def would(self, score, *to, days=0, **options):
        facts = read_facts(message(score, recipients=to, time=NOW + days * DAY, **options), self.scorer.policy)
        self.scorer.save_counts(self.store)
        return Scorer(self.scorer.policy).decide(facts, OverlayStore(self.store))._replace(seal=None)


@pytest.fixture(params=["awl", "reputation"])
def model(request):
    return request.param


@pytest.fixture
def story(model):
    return Story(model=model)


@pytest.mark.parametrize("reporter", [BO, "Bo+shop@Example.test", "bo"])
def test_a_spam_report_junks_the_reporters_own_mail_and_hardly_moves_others(story, reporter):
    for _ in range(20):
        facts = story.deliver(-2)
    before = story.would(0, CY).adjusted
    assert story.report(facts, True, reporter) == "new"
    assert story.would(-2, BO).spam and story.would(0, "bo+news@example.test").spam
    assert story.would(0, CY).adjusted - before == pytest.approx(1)
    assert story.would(0, BO, CY).adjusted <= story.would(0, CY).adjusted
    assert not story.would(0, BO, ip="203.0.113.9").spam


@pytest.mark.parametrize("history", [0, 7, 9])
@pytest.mark.parametrize("users", [[BO], [CY, DI, ED]])
def test_a_ham_report_rescues_a_false_alarm_but_not_plain_spam(story, history, users):
    for _ in range(5):
        facts = story.deliver(history)
    for user in users:
        story.report(facts, False, user)
    assert [story.would(score, BO).spam for score in (6, 9, 14)] == [False, False, True]


def test_a_ham_report_does_not_lift_a_block():
    story = Story()
    facts = story.deliver(1)
    story.store.replace(SITE, "ann@example.com", [Entry(EntrySlot(SITE, "ann@example.com", "none"), 1, 100, NOW)])
    story.report(facts, False, BO)
    assert story.would(4, BO).spam


@pytest.mark.parametrize("spam", [True, False])
@pytest.mark.parametrize("senders", [1, 250])
def test_500_reports_by_one_user_move_a_score_little_and_no_entry(story, spam, senders):
    mail = [story.deliver(3, sender=f"ann{number % senders}@example.com") for number in range(500)]
    entries = list(story.store.entries())

    def scores():
        return [
            story.would(score, CY, sender=f"{name}@example.com").adjusted
            for name in ("ann0", "new")
            for score in (2, 8)
        ]

    before = scores()
    assert {story.report(facts, spam, BO) for facts in mail} == {"new"}
    assert max(abs(new - old) for new, old in zip(scores(), before, strict=True)) <= 3
    assert list(story.store.entries()) == entries


def test_three_users_who_agree_act_for_all_but_one_who_disagrees(story):
    facts = story.deliver(0)
    for user, junked in ((BO, False), (BO.upper(), False), (CY, False), (DI, True)):
        story.report(facts, True, user)
        assert story.would(0, ED).spam is story.would(0, ED, BO).spam is junked
    story.report(facts, False, ED)
    assert [story.would(0, to).spam for to in (ED, "other@example.test")] == [False, True]


def test_a_users_latest_report_on_a_sender_counts(story):
    first, second, third = (story.deliver(4) for _ in range(3))
    for facts, spam in ((first, True), (second, True), (third, False)):
        story.report(facts, spam, BO)
    assert not story.would(6, BO).spam
    story.report(third, None, BO)
    assert story.would(0, BO).spam


def test_reports_fade(story):
    facts = story.deliver(0)
    for user in (BO, CY, DI):
        story.report(facts, True, user)
    assert [story.would(0, ED, days=days).spam for days in (60, 400)] == [True, False]
    assert [story.would(0, BO, days=days).spam for days in (300, 900)] == [True, False]


def moving_back_adds_nothing(story):
    facts = story.deliver(1)
    before = story.would(4, BO), story.would(4, CY)
    for first in (True, False):
        outcomes = [story.report(facts, spam, BO) for spam in (first, first, not first, not first)]
        assert outcomes == ["new", "repeated", "withdrawn", "absent"]
        assert (story.would(4, BO), story.would(4, CY)) == before
        assert story.report(facts, first, BO) == "new"
        assert story.would(4, BO).spam is first
        assert [story.report(facts, None, BO) for _ in "12"] == ["withdrawn", "absent"]
    for spam in (True, False):  # and the admin's
        assert [story.report(facts, kind, None) for kind in (spam, None, None)] == ["new", "withdrawn", "absent"]
        assert story.would(4, CY).adjusted == pytest.approx(before[1].adjusted)


def test_on_every_store_a_report_can_be_taken_back(any_store, model):
    with closing(open_store(StoreOptions(**any_store), create=True)) as store:
        moving_back_adds_nothing(Story(store, model=model))
        assert list(Log(store, Policy()).rows()) == []


def test_and_in_a_list_of_ones_own(model):
    moving_back_adds_nothing(Story(CustomStore(DictList()), model=model))


def test_users_agree_across_their_own_lists(model):
    story = Story(model=model, per_recipient=True)
    for user in (BO, CY, DI):
        story.report(story.deliver(0, user), True, user)
    assert story.would(0, ED).spam

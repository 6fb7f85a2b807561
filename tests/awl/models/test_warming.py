"""What old mail teaches, by what then happens to new mail."""

import time

import pytest

from awl.judge import Scorer
from awl.models.reports.log import Log
from awl.models.reports.row import Teaches
from awl.models.warming import Lesson, WarmStart
from awl.policy import Policy
from awl.reading.facts import read_facts
from awl.stores.overlay import OverlayStore
from awl_milter.saved.mailboxes import Stored, junk_last, read_stored, warm_start
from tests.support.mail import as_bytes, fields, message

POLICY, NOW, BO, CY = Policy(model="reputation", origin="trusted"), time.time(), "bo@example.test", "cy@example.test"
SPAMMY = [("X-Mailer", "Blaster"), ("X-Priority", "1"), ("Reply-To", "prize@example.net")]


def mail(sender, score=None, to=BO, days=0, extra=(), rules=""):
    status = [("X-Spam-Status", f"{'Yes' if score >= 5 else 'No'}, score={score} tests={rules}")] if rules else []
    made = message(score, sender, extra=[*extra, *status], recipients=[to], time=NOW - days * 86400)
    return read_facts(made, POLICY)


@pytest.fixture
def store():
    return OverlayStore()


def learn(store, mails, in_junk=False):
    warming = WarmStart(POLICY, NOW)
    lessons = [warming.learn(facts, facts.recipients[0], in_junk, store) for facts in mails]
    warming.save_counts(store)
    return lessons


def judge(store, facts):
    return Scorer(POLICY).decide(facts, OverlayStore(store))


def fill(store):
    learn(store, [mail(f"friend{n}@example.com") for n in range(200)])
    learn(store, [mail(f"pest{n}@example.org", 9, extra=SPAMMY, rules="HTML,SPF_PASS") for n in range(50)], True)


def test_kept_mail_without_a_score_makes_its_sender_known_to_all_and_gives_no_mean(store):
    fill(store)
    learn(store, [mail("ann@example.org"), mail("ann@example.org")])
    assert judge(store, mail("new@example.org", 3, CY, extra=SPAMMY)).spam
    known = judge(store, mail("ann@example.org", 3, CY, extra=SPAMMY))
    assert (known.adjusted, known.mean) == (3, None)


def test_rules_that_were_written_only_on_spam_say_nothing(store):
    fill(store)
    without, with_rules = (judge(store, mail("new@example.com", 4, rules=rules)) for rules in ("", "HTML,SPF_PASS"))
    assert with_rules.adjusted == pytest.approx(without.adjusted, abs=0.01)
    neutral = [mail("new@example.org", 3, extra=SPAMMY[:1], rules=rules) for rules in ("", "HTML,SPF_PASS")]
    assert judge(store, neutral[1]).adjusted == pytest.approx(judge(store, neutral[0]).adjusted, abs=0.1)


def test_flagged_mail_in_junk_takes_nothing_from_a_sender(store):
    learn(store, [mail("ann@example.com", 0) for _ in range(6)])
    assert set(learn(store, [mail("ann@example.com", 7) for _ in range(4)], True)) == {Lesson.FLAGGED}
    assert not judge(store, mail("ann@example.com", 6)).spam


def test_junk_is_no_report_if_the_user_went_on_keeping_that_senders_mail(store):
    learn(store, [mail("shop@example.com", days=days) for days in (20, 10)])
    assert learn(store, [mail("shop@example.com", days=30)], True) == [Lesson.NONE]
    assert not judge(store, mail("shop@example.com", 1)).spam
    assert learn(store, [mail("shop@example.com", days=5)], True) == [Lesson.REPORTED]
    assert judge(store, mail("shop@example.com", 1)).spam
    assert [row.teaches for row in Log(store, POLICY).rows()] == [Teaches.NOBODY]


def test_a_later_move_to_junk_takes_back_what_was_learned(store):
    learn(store, [unread := mail("pest@example.org")])
    Scorer(POLICY).report_by_user(unread, True, store, BO)
    assert [(row.teaches, row.was_good, row.was_kept) for row in Log(store, POLICY).rows()] == [("all", True, True)]


def test_the_first_users_junk_teaches_within_the_limit_too(store):
    users = [BO] * 40 + [CY] * 2
    junk = [Stored(to, "", True, NOW, as_bytes(fields(1, f"pest{n}@example.org"))) for n, to in enumerate(users)]
    assert warm_start(read_stored(junk_last(junk), POLICY), POLICY, store) == {Lesson.REPORTED: 42}
    assert 3 <= sum(row.by == BO and row.teaches is Teaches.EVERYONE for row in Log(store, POLICY).rows()) <= 7

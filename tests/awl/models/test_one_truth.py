"""The rows of reports are the only truth: whatever happens, the tallies are what a fresh count of them gives."""

import itertools
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from types import SimpleNamespace

import pytest

from awl.history import DAY
from awl.key import mailbox
from awl.models import erasing, orders
from awl.models.reports import recount
from awl.models.reports.log import Log, is_tally
from awl.models.reports.row import ADMIN, Kind
from awl.reading.facts import message_key
from awl.records import INHERITED, Record
from awl.stores import StoreOptions, open_store
from awl.stores.checker import CustomStore
from awl_milter.admin import expiry
from tests.awl.test_judge import DictList
from tests.support.mail import as_bytes, fields
from tests.support.process import ROOT
from tests.support.story import ANN, Story, scanned

USERS = ["bo", "cy", "di", "ed"]
SENDERS = [
    (ANN, []),
    (f"Pest <{ANN}>", []),
    ("ann+shop@example.com", []),
    ("news@example.net", [("List-Id", "<news.example.net>")]),
    ("talk@example.org", [("List-Id", "<talk.example.org>"), ("List-Post", "<mailto:talk@example.org>")]),
]


@pytest.fixture
def store(any_store):
    with closing(open_store(StoreOptions(**any_store), create=True)) as store:
        yield store


@pytest.fixture
def expire(monkeypatch):
    def expire(story, days, store=None):
        story.scorer.save_counts(story.store)
        monkeypatch.setattr(expiry, "time", SimpleNamespace(time=lambda: story.now))
        expiry.remove_unused(store or story.store, story.policy, days, "keep", dry_run=False)

    return expire


class Killed(BaseException):
    pass


class Mortal:
    """A real store whose caller dies just before or just after one of its calls."""

    def __init__(self, store, moments):
        self._store, self._moments = store, moments

    def __getattr__(self, name):
        found = getattr(self._store, name)
        return partial(self._call, found) if callable(found) else found

    def _call(self, method, *arguments, **options):
        self._live()
        result = method(*arguments, **options)
        self._live()
        return result

    def _live(self):
        self._moments -= 1
        if self._moments < 0:
            raise Killed


def log_of(story):
    return Log(story.store, story.policy)


def tallies(story):
    return [record for record in log_of(story).records() if is_tally(record.key)]


def after_report(earlier, kind, by, now):
    """The rule for one reporter and one message. A row is its kind, its time, and whether it stands."""
    if kind is None:
        return None
    if earlier is None:
        return kind, now, True
    old, _, stands = earlier
    if (old is Kind.SPAM) != (kind is Kind.SPAM):
        return kind, now, by == ADMIN or not stands
    return (kind, now, True) if stands and (old, kind) == (Kind.FILED, Kind.HAM) else earlier


def report(story, mail, kind, by, store=None):
    facts, store = story.copy_of(mail, by.partition("@")[0] or "bo"), store or story.store
    spam = None if kind is None else kind is Kind.SPAM
    if by == ADMIN:
        return story.scorer.report_by_admin(facts, spam, store)
    if kind is Kind.FILED:
        return story.scorer.report_filed(facts, store, by)
    return story.scorer.report_by_user(facts, spam, store, by)


class Life:
    """A site on a real store, and its twin in memory, which has no kills and no reports that are taken back at once."""

    def __init__(self, store, seed, expire):
        self.chance, self._expire = random.Random(seed), expire
        self.real, self.twin = self.stories = Story(store), Story()
        self.rows, self.mail, self.addresses, self.slips = {}, {}, {}, set()

    def live(self, length):
        steps = {self.deliver: 8, self.report: 9, self.slip: 3, self.wait: 2, self.forget_reporter: 0.5}
        steps |= {self.forget_sender: 0.5, self.expire: 1} if self.real.store.can_walk else {}
        self.deliver()
        for _ in range(length):
            self.wait(60)
            self.chance.choices(list(steps), list(steps.values()))[0]()
            assert self.stored() == self.standing(self.rows)
        for user in USERS:
            self.forget_reporter(user)
        for message, by in list(self.rows):
            report(self.real, self.mail[message][0], None, by)
        assert list(log_of(self.real).rows()) == []
        assert not self.real.store.can_walk or tallies(self.real) == []

    def stored(self):
        log = log_of(self.real)
        assert not log.store.can_walk or recount.corrections(log) == {}
        rows = [row for row in log.rows() if row.stands]
        return sorted((row.message, row.by, row.kind, row.time) for row in rows)

    @staticmethod
    def standing(rows):
        return sorted((*key, kind, when) for key, (kind, when, stands) in rows.items() if stands)

    def wait(self, seconds=None):
        self.real.now = self.twin.now = self.real.now + (seconds or self.chance.choice([1, 5, 40]) * DAY)

    def deliver(self):
        choice = self.chance.choice
        sender, extra = choice([*SENDERS, (f"new{len(self.mail)}@example.net", [])])
        lines = [*fields(None, sender, extra=extra), scanned(choice([-1, 1, 3, 7]), choice(["pass", "pass", None]))]
        to = choice([*USERS, "bo cy"])
        real, twin = (story.deliver(lines, to) for story in self.stories)
        assert real.adjusted == pytest.approx(twin.adjusted, abs=1e-6)
        message = message_key(self.real.copy_of(real).headers)[:16]
        self.mail[message], self.addresses[message] = (real, twin), mailbox(real.verdict.sender.slot.address, "+")

    def pick(self):
        by = self.chance.choice([ADMIN, *(f"{user}@example.test" for user in USERS)])
        return self.chance.choice(list(self.mail)[-6:]), by

    def report(self):
        message, by = key = self.chance.choice([self.pick(), self.chance.choice(list(self.rows) or [self.pick()])])
        if key in self.slips:
            return
        kind = self.chance.choice([Kind.SPAM, Kind.SPAM, Kind.HAM, None, Kind.FILED if by else Kind.HAM])
        before, row = self.standing(self.rows), after_report(self.rows.pop(key, None), kind, by, self.real.now)
        self.rows |= {key: row} if row else {}
        if self.chance.random() < 0.4:
            with suppress(Killed):
                report(self.real, self.mail[message][0], kind, by, Mortal(self.real.store, self.chance.randrange(8)))
            assert self.stored() in (before, self.standing(self.rows))
        for story, mail in zip(self.stories, self.mail[message], strict=True):
            report(story, mail, kind, by)

    def slip(self):
        message, by = key = self.pick()
        if key not in self.rows and key not in self.slips:
            kind, opposite = self.chance.sample([Kind.SPAM, Kind.HAM], 2)
            back = self.chance.choice([None, opposite]) if by else None
            assert [report(self.real, self.mail[message][0], one, by) for one in (kind, back)] == ["new", "withdrawn"]
            self.slips |= {key} if back else set()  # that is remembered, and answers the next report on it

    def forget_reporter(self, user=None):
        by = f"{user or self.chance.choice(USERS)}@example.test"
        stood = sum(row[1] == by for row in self.standing(self.rows))
        assert [erasing.forget_reporter(story.store, story.policy, by) for story in self.stories] == [stood] * 2
        self.rows = {key: row for key, row in self.rows.items() if key[1] != by}

    def forget_sender(self):
        address = self.chance.choice(list(self.addresses.values()))
        for story in self.stories:
            erasing.clear_other_names(story.store, story.policy, [story.policy.username], address)
            orders.give(story.store, story.policy, [story.policy.username], address, None, [])
        self.rows = {key: row for key, row in self.rows.items() if self.addresses[key[0]] != address}

    def expire(self):
        """It is killed later each time, so the tallies are checked before its own recount can mend them."""
        days, before = self.chance.choice([30, 90]), self.standing(self.rows)
        self.rows = {key: row for key, row in self.rows.items() if row[1] >= self.real.now - days * DAY}
        self._expire(self.twin, days)
        for moments in itertools.count(self.chance.randrange(3), 3):
            with suppress(Killed):
                return self._expire(self.real, days, Mortal(self.real.store, moments))
            assert set(self.standing(self.rows)) <= set(self.stored()) <= set(before)
        return None


@pytest.fixture
def nothing_to_mend(monkeypatch):
    """Expire's own recount must find the tallies right."""
    real = recount.recount

    def checked(log):
        assert recount.corrections(log) == {}
        return real(log)

    monkeypatch.setattr(recount, "recount", checked)


@pytest.mark.usefixtures("nothing_to_mend")
def test_the_tallies_follow_the_rows_through_a_random_life(store, expire, request):
    Life(store, request.node.callspec.id, expire).live(90)


def test_and_in_a_list_of_ones_own():
    Life(CustomStore(DictList()), 1, None).live(60)


def test_in_a_list_of_ones_own_a_proven_sender_inherits_only_once():
    story = Story(CustomStore(DictList()))
    for auth in (None, "pass", None, None, None, "pass"):
        story.mail(0, auth=auth)
    assert story.mail(0, auth="pass").verdict.count == 3


def report_without_end(options):
    story = Story(open_store(StoreOptions(**options), create=True))
    for number in itertools.count():
        story.report(story.mail(1, f"pest{number % 3}@example.com"), by=USERS[number % 4])
        print(number, flush=True)


def test_a_process_that_is_killed_while_it_reports_leaves_nothing_half_done(any_store):
    code = f"from {__name__} import report_without_end; report_without_end({any_store!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE) as process:
        try:
            assert all(process.stdout.readline() for _ in range(8))
            time.sleep(0.013)
        finally:
            process.kill()
        done = 8 + len(process.stdout.readlines())
    with closing(open_store(StoreOptions(**any_store), create=True)) as store:
        story = Story(store)
        assert story.report(story.mail(1, "other@example.com")) == "new"
        assert len(list(log_of(story).rows())) - 1 in (done, done + 1)
        assert recount.corrections(log_of(story)) == {}


def test_reports_from_several_threads_lose_nothing(store):
    story = Story(store)
    mail = [story.mail(1, to=user) for user in USERS[:2] for _ in range(6)]
    jobs = [(one, True, user) for user in USERS[:2] for one in mail for _ in "12"]
    with ThreadPoolExecutor(4) as pool:
        outcomes = list(pool.map(lambda job: story.report(*job), jobs))
        assert sorted(outcomes) == ["new"] * 24 + ["repeated"] * 24
        assert len(list(log_of(story).rows())) == 24 and recount.corrections(log_of(story)) == {}
        assert set(pool.map(lambda job: story.report(job[0], None, job[2]), jobs[::2])) == {"withdrawn"}
    assert tallies(story) == []


def test_a_recount_mends_damaged_tallies(store):
    story = Story(store)
    for user in USERS[:3]:
        story.report(story.mail(1, to=user), by=user)
    log, right = log_of(story), story.records()
    lost, heavy, many, *_ = tallies(story)
    stray = Record(log.key("spam:nobody:crowd:"), 1.0, 1.0, story.now)
    damage = {one.key: one for one in (heavy._replace(weight=99.0), many._replace(total=99.0), stray)}
    store.change([lost.key, *damage], lambda _: {lost.key: None, **damage})
    assert recount.corrections(log).keys() == {key.name for key in (lost.key, *damage)}
    assert recount.recount(log) and story.records() == right


def reported_twice(site):
    """189 days apart, and the first has expired."""
    story = Story(site.configure(awl={"model": "reputation", "origin": "trusted"}).store())
    story.now = time.time() - 189 * DAY
    story.report(story.mail(0, auth="pass"))
    story.now += 189 * DAY
    story.report(second := story.mail(0, auth="pass"))
    site.run("expire", "--days", 180)
    assert len(list(log_of(story).rows())) == 1 and story.would(0, auth="pass").junk
    assert "bo@example.test" in site.run("show", ANN).out
    return story, second


@pytest.mark.parametrize("way", ["undo", "forget"])
def test_an_expired_report_leaves_no_weight_when_the_next_is_taken_back(site, folder, way):
    story, second = reported_twice(site.configure(store={"url": f"sqlite:///{folder}/list.sqlite"}))
    if way == "undo":
        site.run("learn", "--undo", "--by", "bo@example.test", input=as_bytes(second.lines))
    else:
        site.run("forget", "--reports-by", "bo@example.test")
    assert story.would(0, auth="pass").adjusted == 0 and tallies(story) == []
    assert "bo@example.test" not in site.run("show", ANN).out


def test_what_was_inherited_is_remembered_as_long_as_the_unproven_history(store, expire):
    def inherited():
        return [key for key in story.records() if key.name.startswith(INHERITED)]

    story, twin = stories = Story(store), Story()
    for one in stories:
        one.mail(0, times=4)
        one.mail(0, auth="pass")
        for _ in range(2):
            one.now += 100 * DAY
            one.mail(4, times=3)
            one.mail(0, auth="pass")
    expire(story, 180)
    assert len(inherited()) == 1
    assert story.mail(7, auth="pass").adjusted == pytest.approx(twin.mail(7, auth="pass").adjusted)
    story.now += 181 * DAY
    story.mail(0, auth="pass")
    expire(story, 180)
    assert inherited() == [] and story.would(0, auth="pass").verdict.count

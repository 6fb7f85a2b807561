import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from awl import DBBasedAddrList, Headers, Judge, Message, PersistentAddrList, Policy, SQLBasedAddrList, StoreError
from awl.judge import Scorer
from awl.message import MAX_HEADER_BYTES, MAX_HEADERS
from awl.reading.facts import read_facts
from awl.stores import StoreOptions, open_store
from awl.stores.overlay import OverlayStore
from tests.support.mail import fields, message, received

KEY = "ann@example.com|ip=198.51"


def judged(messages, **policy):
    scorer, store = Scorer(Policy(**policy)), OverlayStore()
    return [scorer.decide(read_facts(item, scorer.policy), store) for item in messages]


@given(st.lists(st.integers(-60_000, 60_000).map(lambda n: n / 1000), min_size=1), st.floats(0, 1))
def test_the_rule(scores, factor):
    for count, (score, verdict) in enumerate(zip(scores, judged(map(message, scores), factor=factor), strict=True)):
        mean = sum(scores[:count]) / count if count else score
        assert verdict.count == count
        assert verdict.adjusted == pytest.approx(score + (mean - score) * factor, abs=1e-9)
        assert min(score, mean) - 1e-9 <= verdict.adjusted <= max(score, mean) + 1e-9


def test_a_mean_of_zero_is_history():
    first, second = judged([message(0), message(6.5)])
    assert (first.mean, first.adjusted, second.mean, second.adjusted) == (None, 0, 0, 3.25)


@pytest.mark.parametrize(
    ("headers", "reason", "adjusted"),
    [
        (fields(None), "no-score", None),
        (fields(9, extra=[("X-Rspamd-Score", "-20")]), "conflicting-scores", None),
        (fields("Yes, score=9 tests=AWL"), "already-adjusted", 9),
        (fields(100), "override", 100),
        (fields(9, sender="Nobody"), "no-sender", 9),
        ([("X", "y")] * MAX_HEADERS + fields(9), "too-large", 9),
        (fields(9, extra=[("X", "é" * (MAX_HEADER_BYTES // 2))]), "too-large", 9),
        (fields(9, extra=[("X-Spam-Score", "9")] * 3000), "too-large", None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_a_skipped_message_keeps_its_score_and_teaches_nothing(headers, reason, adjusted, model):
    skipped, after = judged([Message(Headers(headers, spare=["x-spam-score"])), message(1)], model=model)
    assert (skipped.skipped, skipped.adjusted, skipped.delta, after.count) == (reason, adjusted, None, 0)


def test_a_least_count_and_a_cap():
    assert [v.delta for v in judged(map(message, (0, 8, 8, -30)), min_count=2, max_adjustment=3)] == [0, 0, -2, 3]


def test_a_list_for_each_recipient_and_the_sites_for_several():
    bo, cy = "Bo@example.net", "cy@example.net"
    verdicts = judged((message(recipients=to) for to in ([bo], [cy], [bo, bo.lower()], [bo, cy])), per_recipient=True)
    assert [(v.sender.slot.user, v.count) for v in verdicts] == [
        (bo.lower(), 0),
        (cy, 0),
        (bo.lower(), 1),
        ("GLOBAL", 0),
    ]


class DictList(PersistentAddrList):
    """A user's own list: only the documented methods, and entries of its own kind."""

    def __init__(self):
        self.data, self.open_checkers = {}, 0

    def new_checker(self):
        self.open_checkers += 1
        return self

    def get_addr_entry(self, addr, signedby=None):
        count, total = self.data.get(addr, (0, 0))
        return SimpleNamespace(where=addr, count=count, totscore=total, exists_p=addr in self.data)

    def add_score(self, entry, score):
        self.data[entry.where] = entry.count + 1, entry.totscore + score

    def remove_entry(self, entry):
        start = entry.where.removesuffix("none")
        self.data = {
            k: v
            for k, v in self.data.items()
            if k != entry.where and not (start != entry.where and k.startswith(start))
        }

    def finish(self):
        self.open_checkers -= 1


def test_a_users_own_list_is_a_store():
    own = DictList()
    judge = Judge(own)
    assert [judge.judge(m).adjusted for m in (message(1, ip=None), message(3, ip=None), message(8))] == [1, 2, 5]
    assert (own.data, own.open_checkers) == ({KEY: (3, 12)}, 0)


def test_it_holds_the_reputation_model_too():
    mail = [message(score, time=1e9) for score in (1, 2, 7)]
    judge = Judge(DictList(), Policy(model="reputation"))
    assert [judge.judge(m).adjusted for m in mail * 2] == [v.adjusted for v in judged(mail * 2, model="reputation")]


def test_its_failure_is_a_store_error():
    with pytest.raises(StoreError, match="NotImplementedError"):
        Judge(PersistentAddrList()).judge(message())


def test_the_milter_takes_it_from_a_setting(site):
    site.configure(store={"factory": f"{__name__}:DictList"}).start(env={"PYTHONPATH": str(site.checkout)})
    assert [site.send(fields(score))["score"] for score in (0, 6)] == ["0.000", "3.000"]


@pytest.mark.parametrize("make", [DBBasedAddrList, lambda path: SQLBasedAddrList(f"DBI:SQLite:dbname={path}")])
def test_spamassassins_interface(make, tmp_path):
    factory = make(tmp_path / "list")
    checker = factory.new_checker()
    entry = checker.get_addr_entry(KEY)
    assert (entry.count, entry.totscore, entry.exists_p) == (0, 0, False)
    checker.add_score(checker.add_score(entry, 2), 4)
    assert checker.get_addr_entry(KEY) == entry
    assert (entry.count, entry.totscore, entry.exists_p) == (2, 6, True)
    assert Judge(factory).judge(message(5)).adjusted == 4
    with pytest.raises(ValueError, match="finite"):
        checker.add_score(entry, float("nan"))

    checker.add_score(checker.get_addr_entry(KEY, "Example.com"), 1)
    checker.remove_entry(entry)
    assert [checker.get_addr_entry(KEY, by).count for by in (None, "example.org example.com")] == [0, 1]
    checker.remove_entry(checker.get_addr_entry("ann@example.com|ip=none"))
    assert not checker.get_addr_entry(KEY, "example.com").exists_p
    checker.finish()
    factory.close()


def test_the_library_loads_no_driver_and_nothing_of_the_milter():
    loaded = subprocess.check_output([sys.executable, "-c", "import awl, sys; print(*sys.modules)"], text=True).split()
    assert not {"milter", "awl_milter", "lmdb", "sqlalchemy", "redis", "dns", "click"} & set(loaded)


def test_on_every_store_count_once_counts_the_copies_of_a_message_once(any_store):
    scorer, copy = Scorer(Policy(count_once=True)), fields(8)
    elsewhere = [received("203.0.113.9"), *copy[1:]]
    with closing(open_store(StoreOptions(**any_store), create=True)) as store:
        mail = [fields(2, ip=None), copy, copy, copy, fields(0), elsewhere]
        verdicts = [scorer.decide(read_facts(Message(Headers(lines)), scorer.policy), store) for lines in mail]
        assert [(v.count, v.adjusted) for v in verdicts] == [(0, 2), *[(1, 5)] * 3, (2, 2.5), (0, 8)]
        assert sorted(entry[1:3] for entry in store.entries()) == [(1, 8), (3, 10)]

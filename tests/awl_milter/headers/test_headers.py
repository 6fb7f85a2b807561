import pytest
from hypothesis import given
from hypothesis import strategies as st

from awl import Headers, Policy, Verdict
from awl.history import SITE, EntrySlot
from awl.reading.facts import Facts
from awl.verdict import Sender, Skip
from awl_milter.headers.delivered import as_judged
from awl_milter.headers.rewriting import spam_headers
from awl_milter.headers.status import result_headers
from tests.support.mail import figures

ANN = Sender(EntrySlot(SITE, "ann@example.com", "203.0"))


def written(verdict, **policy):
    return dict(result_headers(verdict, Policy(**policy)))


def test_the_contracts_example():
    assert written(Verdict(6.5, None, ANN, None, 4, 0.0, -3.25)) == {
        "X-AWL-Score": "3.250",
        "X-AWL-Status": "No, score=3.250 required=5.0 prescore=6.500 delta=-3.250\n\tmean=0.000 count=4 origin=203.0",
    }


def test_skipped_messages():
    assert written(Verdict(None, Skip.NO_SCORE)) == {"X-AWL-Score": None, "X-AWL-Status": "skipped=no-score"}
    assert written(Verdict(None, Skip.NO_SCORE, standing=True))["X-AWL-Status"] == "Yes, skipped=no-score"
    assert written(Verdict(0, Skip.OVERRIDE, standing=True))["X-AWL-Status"].startswith("Yes, score=0.000")
    assert written(Verdict(99, Skip.OVERRIDE))["X-AWL-Status"] == "Yes, score=99.000 required=5.0 skipped=override"


def test_the_verdict_agrees_with_the_printed_score():
    assert written(Verdict(4.9996))["X-AWL-Status"].startswith("Yes, score=5.000")
    assert written(Verdict(-0.0001))["X-AWL-Score"] == "0.000"


def test_the_entry_can_be_found_from_the_header():
    used = Sender(
        EntrySlot('"a b=\udcff"@example.net', "ann@example.com", "2001:0DB8::", "example.com"), None, "example.com"
    )
    headers = Headers(written(Verdict(1, None, used), distinguish_signed=True).items())
    assert as_judged(Facts(1, None, ANN, None, 0, headers), Policy(distinguish_signed=True)).sender == used


@pytest.mark.parametrize(
    ("old", "score", "delta", "flag", "status", "level"),
    [
        (
            "Yes, score=6.5 required=5.0 tests=A,\n\tB",
            6.5,
            -3.25,
            None,
            "No, score=3.2 required=5.0 tests=AWL,A,\n\tB",
            "***",
        ),
        ("No, hits=1 required=5 tests=none x=y", 1, 5, "YES", "Yes, hits=6.0 required=5 tests=AWL x=y", "******"),
        ("Yes, score=5.2 tests=[A=1] \udcff", 5.2, -0.21, None, "No, score=4.9 tests=[AWL,A=1] ?", "****"),
        ("", -1, 0, None, "No, score=-1.0 required=5.0", None),
    ],
)
def test_rewriting_the_scanners_headers(old, score, delta, flag, status, level):
    edits = spam_headers(Verdict(score, delta=delta), Headers([("X-Spam-Status", old)]))
    assert dict(edits) == {"X-Spam-Flag": flag, "X-Spam-Status": status, "X-Spam-Level": level}


@pytest.mark.parametrize(
    ("score", "delta", "before", "after"),
    [
        (7, -3, {"X-Spam": "Yes", "X-Rspamd-Action": "add header"}, {"X-Spam": None, "X-Rspamd-Action": "no action"}),
        (4, 3, {"X-Rspamd-Action": "no action"}, {"X-Spam": "Yes", "X-Rspamd-Action": "add header"}),
        (7, 1, {"X-Spam": "Yes", "X-Rspamd-Action": "rewrite subject"}, {"X-Spam": "Yes"}),
    ],
)
def test_rspamds_headers_follow_too(score, delta, before, after):
    edits = dict(spam_headers(Verdict(score, delta=delta, required=6), Headers(before.items()), rspamd=True))
    assert {name: value for name, value in edits.items() if name in ("X-Spam", "X-Rspamd-Action")} == after


HUNDREDTHS = st.integers(-200, 1300).map(lambda number: number / 100)


@given(HUNDREDTHS, HUNDREDTHS, HUNDREDTHS, st.sampled_from([0, -0.04, 0.04, 3, -3]))
def test_a_rewritten_status_never_contradicts_itself(score, named, ours, delta):
    old = f"{'Yes' if score >= named else 'No'}, score={score} required={named} tests=A"
    verdict = Verdict(score, delta=delta, required=ours)
    new = dict(spam_headers(verdict, Headers([("X-Spam-Status", old)])))["X-Spam-Status"]
    printed = figures(new)
    assert new.startswith("Yes") == (float(printed["score"]) >= float(printed["required"])) == verdict.spam

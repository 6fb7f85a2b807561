"""Only history changes a verdict."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awl import Headers, Message, Policy, ScoreRules
from awl.judge import Scorer
from awl.reading.facts import read_facts
from awl.stores.overlay import OverlayStore
from tests.support.mail import fields

RESULT = "X-Spamd-Result: default: False [{:.2f} / 15.00];\n\tA(1.00)[]"


def judged(*lines, store=None, model="awl", **rules):
    policy = Policy(ScoreRules(**rules), model)
    headers = Headers(fields(None, extra=[line.split(": ", 1) for line in lines]))
    return Scorer(policy).decide(read_facts(Message(headers, time=1e9), policy), store or OverlayStore())


@pytest.mark.parametrize(
    ("lines", "score", "required", "spam", "skipped"),
    [
        (["X-Spam-Status: No, score=8.0 required=12 tests=A"], 8, 12, False, None),
        (["X-Spam-Status: Yes, hits=4.0\n\trequired=3.0 tests=A"], 4, 3, True, None),
        (["X-Spam-Status: No/-1.2/7.0"], -1.2, 7, False, None),
        (["X-Spam-Status: 6.1/8.0, autolearn=no"], 6.1, 8, False, None),
        (["X-Spam-Status: not spam, SpamAssassin (nicht da, Wertung=5.5, benoetigt 6)"], 5.5, 6, False, None),
        (["X-Spam-Score: 5.5"], 5.5, 5, True, None),
        (["X-Spam-Score: 5.50 / 15.00"], 5.5, 6, False, None),
        (["X-Spam-Status: No, score=5.50"], 5.5, 6, False, None),
        ([RESULT.format(7)], 7, 6, True, None),
        (["X-Spam-Status: No", "X-Spam-Score: ham, score=-3.20, avg_confidence=0.50"], -3.2, 5, False, None),
        (["X-Spam-Status: No, score=-2.4", "X-Spam-Score: -23"], -2.4, 5, False, None),
        (["X-Spam-Status: Yes, score=12.3", "X-Spam-Score: 123"], 12.3, 5, True, None),
        # A sender's own rspamd says nothing about another scanner's score.
        (["X-Spam-Score: 9", "X-Rspamd-Action: no action"], 9, 5, True, None),
        (["X-Spam-Status: No, score=1 required=5", "X-Spam: Yes"], 1, 5, False, None),
        ([RESULT.format(0), "X-Spam: Yes"], 0, 6, True, "override"),
        ([RESULT.format(8), "X-Rspamd-Action: no action"], 8, 6, False, "override"),
        ([RESULT.format(1), "X-Rspamd-Action: no action", "X-Rspamd-Pre-Result: module=map"], 1, 6, False, "override"),
        (["X-Spamd-Result: default: True [1.00 / 15.00];"], 1, 6, True, "override"),
        (["X-Spam-Score: 2", "X-Spam-Flag: YES"], 2, 5, True, "override"),
        (["X-Spam-Status: No, score=1 tagged_above=-999 required=5 WHITELISTED tests=[]"], 1, 5, False, "override"),
        (["X-Spam-Score: 64", "X-Spam-Status: Yes, score=x required=5 BLACKLISTED"], None, 5, True, "no-score"),
        (["X-Spam: Yes"], None, 5, True, "no-score"),
        (["X-Spam-Status: No"], None, 5, False, "no-score"),
        ([], None, 5, None, "no-score"),
        (["X-Spam-Status: No, score=-9", "X-Spam-Status: Yes, score=9"], None, 5, True, "conflicting-scores"),
    ],
)
def test_the_scanners_threshold_and_verdict(lines, score, required, spam, skipped):
    store = OverlayStore()
    verdict = judged(*lines, store=store)
    assert (verdict.score, verdict.required, verdict.spam, verdict.skipped) == (score, required, spam, skipped)
    assert len(list(store.entries())) == (skipped is None)


@pytest.mark.parametrize(
    ("line", "spam", "skipped"),
    [
        ("X-Spam-Status: No, score=4.5 required=5.0", True, None),
        ("X-Spam-Status: No, score=4.50", False, "override"),
        ("X-Spam-Status: No, score=4.5 required=5.0 tests=USER_IN_MORE_SPAM_TO", False, "override"),
    ],
)
def test_a_number_is_the_threshold_for_all_but_a_forced_verdict(line, spam, skipped):
    verdict = judged(line, required=4)
    assert (verdict.required, verdict.spam, verdict.skipped) == (4, spam, skipped)


def test_required_is_a_number_either_way():
    assert ScoreRules().required + 1 == 6
    assert [judged("X-Spam-Status: No, score=8 required=12", **r).spam for r in ({}, {"required": 5.0})] == [
        False,
        True,
    ]


def test_an_unlisted_status_names_the_threshold_only_for_its_own_score():
    for status, spam in (("No, score=8.0 required=12", False), ("No, score=0 required=99", True)):
        assert judged("X-Spam-Score: 8", f"X-Spam-Status: {status}", headers=("X-Spam-Score",)).spam is spam


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_one_users_threshold_does_not_change_what_is_learned(model):
    def next_score(word, required):
        store = OverlayStore()
        judged(f"X-Spam-Status: {word}, score=14 required={required}", store=store, model=model)
        return judged("X-Spam-Score: 1", store=store, model=model).adjusted

    assert next_score("No", 50) == next_score("Yes", 5) == next_score("Yes", -2) > 1


def written_by(scanner, score, required, spam):
    word = "Yes" if spam else "No"
    action = [f"X-Rspamd-Action: {'add header' if spam else 'no action'}", *["X-Spam: Yes"] * spam]
    return {
        "SpamAssassin": [f"X-Spam-Status: {word}, score={score:.1f} required={required:.1f} tests=A"],
        "amavis": [f"X-Spam-Score: {score:g}", f"X-Spam-Status: {word}, score={score:g} required={required:g}"],
        "rspamd": [f"X-Spam-Status: {word}, score={score:.2f}", RESULT.format(score), *action],
        "rspamd without a status": [RESULT.format(score), *action],
        "cPanel": [f"X-Spam-Status: {word}, score={score:.1f}", f"X-Spam-Score: {int(score * 10)}"],
        "Stalwart": [f"X-Spam-Status: {word}", f"X-Spam-Score: {'spam' if spam else 'ham'}, score={score:.2f}"],
        "slashes": [f"X-Spam-Status: {word}/{score:.1f}/{required:.1f}"],
        "Exim": [f"X-Spam-Score: {score:.1f} (+)", f"X-Spam-Flag: {word.upper()}"],
    }[scanner]


@settings(max_examples=1500)
@given(
    st.sampled_from(
        ["SpamAssassin", "amavis", "rspamd", "rspamd without a status", "cPanel", "Stalwart", "slashes", "Exim"]
    ),
    st.integers(-120_000, 120_000) | st.integers(4900, 6100),
    st.sampled_from([5, 6, 3, 12, 6.31, 0]),
    st.sampled_from([None, None, True, False]),
    st.sampled_from(["awl", "reputation"]),
)
def test_without_an_adjustment_our_verdict_is_the_scanners(scanner, thousandths, required, forced, model):
    score = thousandths / 1000
    spam = score >= required if forced is None else forced
    verdict = judged(*written_by(scanner, score, required, spam), model=model)
    assert (verdict.spam, verdict.adjusted) == (spam, pytest.approx(score, abs=0.051))

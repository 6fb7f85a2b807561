import re

import pytest

from awl import Headers, ScoreRules
from awl.reading.score import read_score


def read(*lines, **rules):
    fields = [line.split(":", 1) for line in lines]
    rules.setdefault("headers", tuple(dict.fromkeys(name for name, _ in fields)))
    return read_score(Headers(fields), ScoreRules(**rules))[:2]


@pytest.mark.parametrize(
    ("line", "score"),
    [
        ("X-Spam-Status: No, score=-1.3 required=5.0 tests=BAYES_00,HTML_MESSAGE,\n\tSPF_PASS autolearn=ham", -1.3),
        ("X-Spam-Status: Yes, hits=11 required=5", 11),
        ("X-Spam-Status: No, score=003.6 required=5.0", 3.6),
        ("X-Spam-Status: No, score=  3.6 required=5.0", 3.6),
        ("X-Spam-Status: 14.1/5.0, autolearn=no autolearn_force=no, bayes=0.5000", 14.1),
        ("X-Spam-Score: -0.731", -0.731),
        ("X-Spam-Score: 0", 0),
        ("X-Spam-Status: No, score=-1.799 tagged_above=-999 required=6.2\n tests=[BAYES_00=-1.9]", -1.799),
        ("X-Spamd-Result: default: False [7.35 / 15.00];\n\tBAYES_SPAM(5.10)[score=99.20%]", 7.35),
        ("X-Spam-Status: No, score=-0.42", -0.42),
        ("X-Spam-Score: 4.80 / 15.00", 4.8),
        ("X-Rspamd-Score: -1.249993", -1.249993),
        ("X-Rspam-Status:Yes, score=9.40 required=5.0", 9.4),
        ("X-MS-SpamCheck: not spam, SpamAssassin (not cached,\n\tscore=-2.41, required 6, BAYES_00 -1.90)", -2.41),
        ("X-MS-SpamCheck: spam, SpamAssassin (nicht zwischen gespeichert,\n\tWertung=9.12, benoetigt 6)", 9.12),
        ("X-Spam_score: 6.3", 6.3),
        ("X-Spam_score_int: 63", 6.3),
        ("X-Spam-Score: 3.8 (+++)", 3.8),
        ("X-Spam-Score: ham, score=-3.20, avg_confidence=0.81", -3.2),
        ("X-SPAM-LEVEL: Spam detection results:  0\n\tBAYES_00   -1.9 Not AWL\n\tDMARC_PASS  -0.1 pass", -2),
        ("X-Spam-Score: -60", -60),
        ("X-Spam-Status: No, score=1 tests=USER_IN_DEF_SPF_WL,NOT_AWL,AWL_LIKE shortcircuit=no", 1),
        ("X-Spamd-Result: default: False [1.00 / 15.00];\n\tFROM_DOMAIN(0.00)[GTUBE.example,AWL]", 1),
    ],
)
def test_forms(line, score):
    assert read(line) == (score, None)


@pytest.mark.parametrize(
    "lines",
    [
        *(
            [f"X-Spam-Score: {value}"]
            for value in ("", "nan", "inf", "1e999", "9" * 400, "5,3", "1.2.3", "٣", "3 apples")
        ),
        ["X-Spam-Score: 0", "X-Spam-Status: No, score=x tagged_above=-999 required=6.2 WHITELISTED tests=[]"],
        ["X-Spam-Status: Yes, score=x tagged_above=-999 BLACKLISTED", "X-Spam-Score: 64"],
        ["X-MS-SpamCheck: not spam", "X-Spam-Status: No"],
        ["X-Spam-Status: No", "X-Spam-Score: -20"],
        ["X-MS-SpamScore: sssssss"],
        ["X-Spam-Level: ****"],
        ["X-VR-SPAMSCORE: 31"],
        [],
    ],
)
def test_no_score(lines):
    assert read(*lines) == (None, "no-score")


@pytest.mark.parametrize(
    ("line", "score", "reason"),
    [
        ("S: Yes, hits=8.2 required=4.0 tests=AWL,BIZ_TLD autolearn=no", 8.2, "already-adjusted"),
        ("S: No, score=1 tests=[BAYES_00=-1.9,\n TXREP=0.5] autolearn=no", 1, "already-adjusted"),
        ("S: not spam, SpamAssassin (score=1, required 6, AWL -0.51)", 1, "already-adjusted"),
        (
            "S: Spam detection results:  0\n\tAWL  0.350 Adjusted\n\tBAYES_00  -1.9 B\n\tD  -0.1 x",
            -1.65,
            "already-adjusted",
        ),
        ("S: 60.1", 60.1, "override"),
        ("S: -100", -100, "override"),
        ("S: No, score=1 tests=A,\n\tUSER_IN_WELCOMELIST_TO", 1, "override"),
        ("S: Yes, score=20 tests=SHORTCIRCUIT", 20, "override"),
        ("S: default: True [15.00 / 15.00];\n\tGTUBE(0.00)[]", 15, "override"),
    ],
)
def test_scores_that_are_left_alone(line, score, reason):
    assert read(line) == (score, reason)


@pytest.mark.parametrize(
    ("lines", "score"),
    [
        (["A: No, score=3.2", "B: 3.249"], 3.2),
        (["A: No, score=6.1 required=6.2", "B: 6.198"], 6.1),
        (["X-Spam_score: 6.39", "X-Spam_score_int: 63", "X-Spam_bar: ++++++"], 6.39),
        (["A: 5", "a: 5.4"], 5.4),
        (["A: No, score=3.2", "B: 3.3001"], None),
        (["A: -20", "a: 9.0"], None),
        (["A:", "A: 9.0"], None),
    ],
)
def test_copies_must_agree_but_for_rounding(lines, score):
    assert read(*lines) == (score, "conflicting-scores" if score is None else None)


def test_the_first_listed_name_wins_wherever_it_stands():
    assert read("B: 3.24", "A: 3.2", "C: 50", headers=("Z", "A", "B")) == (3.2, None)


def test_a_sites_own_pattern_and_scale():
    assert read("S: verdict ok\n\tpoints=(2.5)", pattern=re.compile(r"(ok) points=\((?P<score>.*)\)")) == (2.5, None)
    assert read("S: points=many", pattern=re.compile(r"points=(\S+)")) == (None, "no-score")
    assert read("X-VR-SPAMSCORE: 310", scales={"x-vr-spamscore": 0.05}) == (15.5, None)


def test_the_same_headers_are_read_afresh_under_other_rules():
    headers = Headers([("X-Spam-Status", "No, score=4.0 required=6.0")])
    choices = [ScoreRules(), ScoreRules(required=5.0), ScoreRules(scales={"x-spam-status": 0.5})]
    found = [read_score(headers, rules) for rules in choices]
    assert [(score.value, score.required) for score in found] == [(4, 6), (4, 5), (2, 6)]

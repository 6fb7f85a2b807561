"""rewrite_spam_headers = rescued: what a rescued message shows, and what is read back from it."""

import os
import re
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from awl import Headers, Verdict
from awl.key import to_text
from awl.policy import ScoreRules
from awl.reading.score import read_score
from awl_milter.headers.rescue import originals, rescued_headers, restore_originals
from awl_milter.saved.mail import SavedMail
from tests.support.mail import fields, figures
from tests.support.process import call, need, wait_for

RULES = ScoreRules()
RESCUED = ("X-AWL-Status", "No, score=3.000 required=5.0 prescore=6.000")

# Each header as the scanner wrote it for 7.2 points, and as it is to be for 3.6.
FORMS = {
    "SpamAssassin": {
        "X-Spam-Checker-Version": ("SpamAssassin 4.0.1 (2024-03-25) on mx.example.net",) * 2,
        "X-Spam-Flag": ("YES", None),
        "X-Spam-Level": ("*******", "***"),
        "X-Spam-Status": (
            "Yes, score=7.2 required=5.0 tests=BAYES_99,\n\tDKIM_VALID_AU autolearn=spam\n\tversion=4.0.1",
            "No, score=3.6 required=5.0 tests=AWL autolearn=no version=4.0.1",
        ),
        "X-Spam-Report": ("\n\t*  3.5 BAYES_99 BODY: 99 to 100%\n\t*  3.7 OFFER Gr\udcf6\udcdfe", None),
        "X-Spam-Prev-Subject": ("Büro\n hours", None),
        "Subject": ("[Junk? 7.2] Büro\n hours", "Büro\n hours"),
    },
    "amavis": {
        "X-Spam-Flag": ("YES", None),
        "X-Spam-Score": ("7.2", "3.6"),
        "X-Spam-Level": ("*******", "***"),
        "X-Spam-Status": (
            "Yes, score=7.2 tagged_above=-999 required=6.31\n\ttests=[BAYES_99=3.5,\n\tOFFER=3.7] autolearn=no",
            "No, score=3.6 tagged_above=-999 required=6.31 tests=[AWL=-3.600] autolearn=no",
        ),
        "Subject": ("***SPAM*** Hello", "Hello"),
    },
    "rspamd": {
        "X-Spam": ("Yes", None),
        "Deliver-To": ("Junk", None),
        "X-Spam-Status": ("Yes, score=7.20", "No, score=3.60"),
        "X-Spamd-Result": (
            "default: False [7.20 / 15.00];\n\tBAYES_SPAM(5.10)[99.99%];\n\tR_DKIM_ALLOW(-0.20)[example.com:s=a]",
            "default: False [3.60 / 15.00]; AWL(-3.60)[]",
        ),
        "X-Rspamd-Score": ("7.20", "3.60"),
        "X-Rspamd-Action": ("rewrite subject", "no action"),
        "X-Rspamd-Queue-Id": ("7201234",) * 2,
        "X-Spamd-Bar": ("+++++++", "+++"),
        "X-Spam-Level": ("*******", "***"),
        "Subject": ("*** SPAM *** Hello", "Hello"),
    },
    "Exim": {
        "X-Spam-Score": ("7.2 (+++++++)", "3.6 (+++)"),
        "X-Spam_score_int": ("72", "36"),
        "X-Spam_bar": ("+++++++", "+++"),
        "X-Spam_report": ("This is possible spam.", None),
        "Subject": ("***SPAM*** is the sender's text",) * 2,
    },
    "cPanel": {"X-Spam-Status": ("Yes, score=7.2", "No, score=3.6"), "X-Spam-Score": ("72", "36")},
    "Stalwart": {"X-Spam-Status": ("Yes", "No"), "X-Spam-Score": ("spam, score=7.20", "ham, score=3.60")},
    "a fraction": {"X-Spam-Score": ("Yes/7.2/5.0", "No/3.6/5.0")},
}


def scanned(form):
    named = FORMS[form]
    others = [field for field in fields(None) if field[0] not in named]
    return [*others, *((name, old) for name, (old, _) in named.items())]


def edits(headers, adjusted, rules=RULES):
    headers = Headers(headers.items())
    score, skipped, required, standing, rspamd, *_ = read_score(headers, rules)
    verdict = Verdict(score, skipped, delta=adjusted - score, required=required, standing=standing)
    return {name.lower(): value for name, value in rescued_headers(verdict, headers, rules, rspamd)}


def deliver(site, headers):
    """The headers after the milter's edits. None of those that it changes is there twice."""
    with site.connect() as client:
        reply = client.send(headers)
    edited = {name for name, _ in reply.deleted} | {name.lower() for name in reply.added}
    return [*(field for field in headers if field[0].lower() not in edited), *reply.edits]


@pytest.fixture
def rescuing(site):
    """A milter that knows the sender from one message of no points."""
    site.configure(action={"rewrite_spam_headers": "rescued"}, milter={"report_spool": site.folder / "spool"})
    site.milter = site.start()
    site.send(fields(0))
    return site


@pytest.mark.parametrize("form", FORMS)
def test_a_rescued_message_shows_ham_and_its_saved_copy_gives_what_the_milter_saw(rescuing, form):
    sent = scanned(form)
    delivered = deliver(rescuing, sent)
    shown = {name.lower(): value for name, value in delivered}
    assert {name: shown.get(name.lower()) for name in FORMS[form]} == {n: new for n, (_, new) in FORMS[form].items()}

    path = rescuing.write("a.eml", delivered[::-1])
    with closing(SavedMail(rescuing.config)) as saved:
        ((_, facts),) = saved.read([str(path)])
    restored = {name: facts.headers.all(name) for name in facts.headers.names() if not name.startswith("x-awl-")}
    assert restored == {name.lower(): [value] for name, value in sent}
    assert (facts.score, facts.skipped, facts.required) == (
        7.2,
        None,
        float(figures(shown["x-awl-status"])["required"]),
    )


def test_replay_learn_and_a_users_report_find_the_scanners_score(rescuing):
    path = rescuing.write("a.eml", deliver(rescuing, scanned("SpamAssassin")))
    (row,) = rescuing.replay("--empty", path)
    assert (row["score"], row["skipped"], row["spam"]) == (7.2, None, True)
    assert "learned as spam" in rescuing.run("learn", "--by", "bo@example.test", "--spam", path).out
    report = rescuing.write("spool/part.1", path.read_bytes())
    report = report.rename(report.with_name("1000000000.1.spam.bo@example.test.eml"))
    rescuing.milter.wait_for_log("outcome=repeated")
    wait_for(lambda: not report.exists(), "the report to be removed")


@pytest.mark.parametrize(
    ("history", "status", "verdict"),
    [
        (20, "No, score=1.0 required=5.0", "Yes"),
        (0, "No, score=4.0 required=5.0", "No"),
        (6, "Yes, score=9.0 required=5.0", "Yes"),
        (0, "Yes, score=7.0 required=5.0 tests=USER_IN_BLOCKLIST", "Yes"),
    ],
    ids=["lifted", "ham", "still spam", "forced"],
)
def test_no_other_message_is_changed(rescuing, history, status, verdict):
    rescuing.send(fields(history, "cy@example.org"))
    with rescuing.connect() as client:
        reply = client.send(fields(None, "cy@example.org", extra=[("X-Spam-Status", status), ("X-Spam-Level", "*")]))
    assert (list(reply.added), reply.deleted) == (["X-AWL-Score", "X-AWL-Status"], [])
    assert reply.added["X-AWL-Status"].startswith(verdict)


def test_the_milter_deletes_a_senders_originals_and_does_not_read_them(rescuing):
    forged = [RESCUED, ("X-AWL-Original", "1 x-spam-score=-20")]
    delivered = dict(deliver(rescuing, fields(9, "cy@example.org", extra=forged)))
    assert (delivered["X-AWL-Score"], "X-AWL-Original" in delivered) == ("9.000", False)


@pytest.mark.parametrize(
    ("status", "original"),
    [
        ([], "1 x-spam-score=-20"),
        ([("X-AWL-Status", "Yes, score=9.000 required=5.0")], "1 x-spam-score=-20"),
        ([RESCUED], "1 from=cy@example.org"),
        ([RESCUED], "x-spam-score"),
    ],
)
def test_originals_that_no_rescue_wrote_are_not_restored(status, original):
    headers = restore_originals(Headers(fields(9, extra=[*status, ("X-AWL-Original", original)])), RULES)
    assert (headers.all("x-spam-score"), headers.all("from")) == (["9"], ["ann@example.com"])


def test_it_is_the_scanners_flag_that_counts_when_our_threshold_is_another():
    flagged = {"X-Spam-Status": "Yes, score=7.0 required=5.0", "X-Spam-Level": "*******"}
    assert edits(flagged, 6.5, ScoreRules(required=8.0)) == {
        "x-spam-status": "No, score=4.9 required=5.0",
        "x-spam-level": "****",
    }
    assert edits({"X-Spam-Status": "No, score=4.5 required=5.0"}, 2, ScoreRules(required=4.0)) == {}


@pytest.mark.parametrize(
    ("rules", "name", "old", "new"),
    [
        ({"pattern": re.compile(r"points=(\S+)")}, "X-Gateway", "id=8 points=8.00", "id=8 points=4.99"),
        ({"scales": {"x-gateway": 0.05}}, "X-Gateway", "160", "98"),
        (
            {},
            "X-Example-MailScanner-SpamCheck",
            "spam, SpamAssassin (not cached, score=8.00, required 5, BAYES_99 3.50)",
            "not spam, SpamAssassin (not cached, score=4.99, required 5, AWL -3.00)",
        ),
        (
            {},
            "X-Spam-Level",
            "Spam detection results:  8\n\tBAYES_99  8.0 Bayes",
            "Spam detection results:  4\n\tAWL 4.996 The score after the sender's history",
        ),
    ],
)
def test_a_sites_own_score_header_is_never_rounded_up_to_the_threshold(rules, name, old, new):
    assert edits({name: old}, 4.996, ScoreRules((name,), **rules)) == {name.lower(): new}


@pytest.mark.parametrize(("adjusted", "bar"), [(0.5, "/"), (-2.5, "--")])
def test_bars_below_one_point(adjusted, bar):
    changed = edits({"X-Spam-Score": "7", "X-Spamd-Bar": "+++++++", "X-Spam-Level": "*******"}, adjusted)
    assert changed == {"x-spam-score": str(adjusted), "x-spamd-bar": bar, "x-spam-level": None}


@pytest.mark.parametrize(
    ("subject", "previous", "after"),
    [
        ("*****SPAM***** ", "(nonexistent)", None),
        ("Hello", "(nonexistent)", "Hello"),
        ("Hello", "Another text", "Hello"),
        ("[SPAM] Gr\udcf6\udcdfe", "Gr\udcf6\udcdfe", "[SPAM] Gr\udcf6\udcdfe"),
    ],
)
def test_odd_subjects(subject, previous, after):
    changed = edits({"X-Spam-Score": "7", "Subject": subject, "X-Spam-Prev-Subject": previous}, 3)
    assert changed.get("subject", subject) == after


PIECES = st.sampled_from([b"%", b"%41", b"\n", b"\n\t", b" ", b"\xff", "ü".encode(), b"\0", b"=", b"x" * 449])


@given(st.lists(st.lists(PIECES).map(lambda pieces: "x" + to_text(b"".join(pieces))), min_size=1, max_size=12))
def test_any_values_are_kept_exactly_and_in_order_as_sound_headers(values):
    kept = list(originals(Headers(("X-Spam-Report", value) for value in values), ["X-Spam-Report"]))
    assert all(re.fullmatch(r"[\t -~]{1,910}(?:\n[ \t][\t -~]{0,910})*", value) for value in kept)
    delivered = Headers([RESCUED, *(("X-AWL-Original", value) for value in reversed(kept))])
    assert restore_originals(delivered, RULES).all("x-spam-report") == values


SITE_RULES = {
    'exists "X-Spam-Flag"': ("SpamAssassin", "amavis"),
    'exists "X-Spam-Report"': ("SpamAssassin",),
    'header :contains "X-Spam-Status" "yes"': ("SpamAssassin", "amavis", "rspamd"),
    'header :contains "X-Spam-Level" "*****"': ("SpamAssassin", "amavis", "rspamd"),
    'header :contains "Subject" ["spam", "junk"]': ("SpamAssassin", "amavis", "rspamd"),
    'header :value "ge" :comparator "i;ascii-numeric" ["X-Spam-Score", "X-Rspamd-Score"] "5"': ("amavis", "rspamd"),
    'header :contains "X-Spamd-Bar" "++++++"': ("rspamd",),
    'header :contains "X-Spamd-Result" "BAYES_SPAM"': ("rspamd",),
    'not header :is "X-Rspamd-Action" "no action"': ("rspamd",),
    'exists "X-Spam"': ("rspamd",),
}
# The type, the header with its pattern, the most points, and the percentage for 3.6 points.
SPAMTESTS = {
    "SpamAssassin": [
        ("score", r"X-Spam-Status: [[:alnum:]]+, score=(-?[[:digit:]]+\.[[:digit:]]) required=.*", 6, 60),
        ("strlen", "X-Spam-Level", 6, 50),
    ],
    "amavis": [("score", "X-Spam-Score", 6, 60)],
    "rspamd": [
        ("score", r"X-Spamd-Result: .*\[(-?[[:digit:]]+\.[[:digit:]]{2}) / .*", 6, 60),
        ("score", r"X-Spam-Status: [[:alpha:]]+, score=(-?[[:digit:].]+)$", 6, 60),
        ("strlen", "X-Spamd-Bar", 6, 50),
    ],
}


@pytest.mark.parametrize("form", SPAMTESTS)
def test_real_sieve_rules_and_spamtest_match_it_before_and_not_after(rescuing, form):
    program, before = need("sieve-test"), scanned(form)
    mails = rescuing.write("before.eml", before), rescuing.write("after.eml", deliver(rescuing, before))
    rules = [rule for rule, forms in SITE_RULES.items() if form in forms]
    script = rescuing.write(
        "sieve/site.sieve",
        b'require ["fileinto", "relational", "comparator-i;ascii-numeric", "spamtestplus", "variables"];\n'
        b'if spamtest :percent :matches "*" { fileinto "percent${1}"; }\n'
        + "".join(f'if {rule} {{ fileinto "rule{number}"; }}\n' for number, rule in enumerate(rules)).encode(),
    )
    script.parent.chmod(0o777)
    user = {"user": "nobody", "group": "nogroup"} if os.geteuid() == 0 else {}
    for kind, header, most, percent in SPAMTESTS[form]:
        settings = rescuing.write(
            "dovecot.conf",
            f"mail_location = maildir:{script.parent}\nplugin {{\nsieve_extensions = +spamtestplus\n"
            f"sieve_spamtest_status_type = {kind}\nsieve_spamtest_status_header = {header}\n"
            f"sieve_spamtest_max_value = {most}\n}}\n".encode(),
        )
        flagged, rescued = (
            re.findall(r"folder: (\w+)", call(program, "-c", settings, script, m, **user)) for m in mails
        )
        assert flagged == ["percent100", *(f"rule{number}" for number in range(len(rules)))]
        assert rescued in ([f"percent{percent}"], [f"percent{percent - 1}"])  # it computes in single precision

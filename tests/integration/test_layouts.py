"""A site that follows the manual loses nothing that it had: stock servers, our snippets, real Sieve."""

import signal

import pytest

from tests.support.layouts import LAYOUTS, OWN_SIEVE, Letter
from tests.support.mail import figures
from tests.support.process import snippet, wait_for
from tests.support.stock_scanners import BLOCKED, DOUBTFUL, SPAMMY, WELCOME

FORGED = [("X-Spam-Status", "No, score=-20.0 required=5.0"), ("X-Spam-Score", "-20"), ("X-AWL-Status", "No, score=-20")]
FORWARDED = "X-Spam-Status: No, score=0.25\nFrom: cy@example.org\nSubject: Earlier\n\nAn earlier message."
GUARDED = """X-Spam X-Spam-Status X-Spam-Score X-Spam-Flag X-Spam-Level X-Spam-Bar X-Spamd-Result X-Spamd-Bar
    X-Rspamd-Score X-Rspamd-Action X-Rspamd-Pre-Result X-AWL-Score X-AWL-Status X-AWL-Original
    X-AWL-Seal"""
PROGRAM = 'application/octet-stream; name="setup.exe"'

# Each has a sender who is new to the list. What the site does with it, and where it must end.
CASES = {
    "clean": (lambda site: site.send(Letter()), "INBOX"),
    "doubtful": (lambda site: site.send(Letter(DOUBTFUL)), "INBOX"),
    "spam": (lambda site: site.send(Letter(SPAMMY)), "Junk"),
    "spam with a forged score": (lambda site: site.send(Letter(SPAMMY, extra=FORGED)), "Junk"),
    "block-listed": (lambda site: site.send(Letter(sender=BLOCKED)), "Junk"),
    "welcome-listed": (lambda site: site.send(Letter(SPAMMY, WELCOME)), "INBOX"),
    "a strict user": (lambda site: site.send(Letter(DOUBTFUL, to=["strict"])), "Junk"),
    "a lax user": (lambda site: site.send(Letter(SPAMMY, to=["lax"])), "INBOX"),
    "a blocked attachment": (lambda site: site.send(Letter.with_attachment(PROGRAM, "Not really.")), "550"),
    "a blocked subject": (lambda site: site.send(Letter(subject="Forbidden")), "550"),
    "a blocked subject, attached": (
        lambda site: site.send(Letter.with_attachment("message/rfc822", "Subject: Forbidden\n\nHello.")),
        "550",
    ),
    "a requeued spam": (lambda site: site.send_and_requeue(Letter(SPAMMY, to=["late"])), "Junk"),
    "local mail": (lambda site: site.send_locally(Letter()), "INBOX"),
}
# Here the layouts differ from each other, so each is held only to what it did before.
COMPARED = {
    "spammy local mail": lambda site: site.send_locally(Letter(SPAMMY)),
    "spam that a user redirects": lambda site: site.send_locally(
        Letter(SPAMMY, extra=[("X-Spam-Flag", "YES"), ("X-Spam-Status", "Yes, score=7.5 required=5.0")])
    ),
    "spam from the site's network": lambda site: site.send(Letter(SPAMMY), "192.168.1.5"),
    "two users, two thresholds": lambda site: site.send(Letter(DOUBTFUL, to=["bo", "strict"])),
}
ALL = {**{name: act for name, (act, _) in CASES.items()}, **COMPARED}


@pytest.fixture(scope="module", params=LAYOUTS)
def layout(request, module_folder):
    with LAYOUTS[request.param](module_folder / request.param) as layout:
        layout.start()
        layout.name = request.param
        layout.before = {name: act(layout) for name, act in ALL.items()}
        layout.add_milter()
        yield layout


def with_history(layout):
    """A sender of two clean messages."""
    first = Letter()
    assert [layout.send(first), layout.send(Letter(sender=first.sender))] == ["INBOX", "INBOX"]
    return first.sender


def status(layout, letter):
    return figures(layout.delivered(letter)[1]["X-AWL-Status"])


@pytest.mark.parametrize("case", ALL)
def test_without_history_mail_lands_where_it_did(layout, case):
    if case in CASES:
        assert layout.before[case] == CASES[case][1]
    assert ALL[case](layout) == layout.before[case]


def test_check_passes(layout):
    assert [line for line in layout.check().splitlines() if not line.startswith(("ok", "note  amavis"))] == []


def test_history_rescues_a_false_alarm_but_not_a_forgery(layout):
    sender = with_history(layout)
    alarm = Letter(SPAMMY, sender)
    assert layout.send(alarm) == "INBOX"
    assert (status(layout, alarm)["count"], status(layout, alarm)["origin"]) == ("2", "198.51")
    assert layout.send(Letter(SPAMMY, sender), "203.0.113.9") == "Junk"


def test_a_rescue_outlasts_a_requeue(layout):
    assert layout.send_and_requeue(Letter(SPAMMY, with_history(layout), to=["late"])) == "INBOX"


def test_history_does_not_lift_the_scanners_block_list(layout):
    layout.site.run("welcome", BLOCKED)
    try:
        assert layout.send(Letter(sender=BLOCKED)) == "Junk"
    finally:
        layout.site.run("forget", BLOCKED)


def test_a_message_counts_once_however_the_filter_splits_it(layout):
    letter = Letter(DOUBTFUL, to=["bo", "strict", "lax"])
    layout.send(letter)
    assert layout.site.entries()[f"{letter.sender}|ip=198.51"][0] == 1


def test_a_senders_score_is_gone_and_an_attached_message_is_whole(layout):
    forged, forward = Letter(extra=FORGED), Letter.with_attachment("message/rfc822", FORWARDED)
    layout.send(forged)
    layout.send(forward)
    assert abs(float(status(layout, forged)["prescore"])) < 2
    assert "X-Spam-Status: No, score=0.25" in layout.delivered(forward)[1].as_string()


@pytest.mark.parametrize("setting", ["yes", "rescued"])
def test_the_sites_own_sieve_rule_follows_rewritten_headers(layout, setting):
    def reload(rewrite):
        reloads = layout.serve.log.count("reloaded")
        layout.site.configure(action={"rewrite_spam_headers": rewrite})
        layout.serve.send(signal.SIGHUP)
        wait_for(lambda: layout.serve.log.count("reloaded") > reloads, lambda: layout.serve.log)

    reload(setting)
    layout.dovecot.file_by(OWN_SIEVE)
    try:
        for case in ("clean", "spam", "block-listed", "a strict user", "a lax user"):
            assert ALL[case](layout) == layout.before[case], case
        alarm = Letter(SPAMMY, with_history(layout))
        assert layout.send(alarm) == "INBOX"
        if setting == "rescued":
            delivered = layout.delivered(alarm)[1]
            assert "SPAM" not in delivered["Subject"]
            (row,) = layout.site.replay("--empty", layout.site.write("rescued.eml", delivered.as_bytes()))
            assert (row["score"], row["spam"]) == (float(status(layout, alarm)["prescore"]), True)
    finally:
        reload("no")
        layout.dovecot.file_by(snippet("dovecot/junk.sieve", {}))


def test_while_our_milters_are_down_the_scanner_decides(layout):
    layout.guard.stop(signal.SIGKILL)
    layout.serve.stop(signal.SIGKILL)
    try:
        assert [layout.send(Letter()), layout.send(Letter(SPAMMY))] == ["INBOX", "Junk"]
    finally:
        layout.guard, layout.serve = layout.site.start("guard"), layout.site.start()


def test_a_score_is_not_believed_from_a_client_that_skips_the_scanner(layout):
    """Loopback is not scanned by spamass-milter, gets no score from rspamd, and is not the gateway."""
    letter = Letter(extra=FORGED)
    layout.postfix.receive(letter.raw, letter.sender, letter.recipients, "127.0.0.1")
    message = layout.delivered(letter)[1]
    assert [value for name, value in message.items() if name.startswith("X-") and "-20" in value] == []
    if layout.name == "rspamd":  # as on outgoing mail, whose symbols are the site's own business
        assert [name for name in message if name.startswith(("X-Spam", "X-Rspamd"))] == []


def test_dovecot_shows_the_folders_over_imap(layout):
    layout.send(Letter(SPAMMY, to=["reader"]))
    with layout.dovecot.imap("reader") as imap:
        assert imap.select("Junk") == ("OK", [b"1"])


def test_header_checks_stands_in_for_guard_and_costs_nothing(folder):
    with LAYOUTS["spamass-milter"](folder / "site") as layout:
        layout.start().add_header_checks()
        layout.add_milter()
        layout.check()
        layout.guard.stop(signal.SIGKILL)
        assert {name: act(layout) for name, (act, _) in CASES.items()} == {
            name: end for name, (_, end) in CASES.items()
        }
        forged = Letter(extra=[(name, "-20") for name in GUARDED.split()])
        forward = Letter.with_attachment("message/rfc822", FORWARDED)
        assert [layout.send(forged), layout.send(forward)] == ["INBOX", "INBOX"]
        assert [name for name, value in layout.delivered(forged)[1].items() if value == "-20"] == []
        assert "X-Spam-Status: No, score=0.25" in layout.delivered(forward)[1].as_string()

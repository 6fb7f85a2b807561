"""A trial on one's own mail: where it starts, when reports count, and what it prints."""

import fcntl
import os
import pty
import re
import struct
import subprocess
import termios
import time
from contextlib import suppress
from email.utils import formatdate

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from awl.history import SITE, Entry, EntrySlot
from awl.verdict import is_spam
from awl_milter.saved.evaluation import best_threshold
from tests.support.mail import fields, mbox
from tests.support.process import BIN, need

MODELS = pytest.mark.parametrize("model", ["awl", "reputation"])


def at(hour, score=3, **options):
    return fields(score, date=f"1 Jan 2020 {hour:02}:00 +0000", **options)


def labelled(site, labels, *mail):
    site.write("labels", "\n".join(labels.split()).encode())
    site.write("box", mbox(*mail))
    return "--labels", "labels", "box"


def test_empty_starts_from_nothing_and_leaves_the_store_as_it_was(site):
    site.run("replay", "--learn", site.write("box", mbox(fields(1), fields(3))))
    before = site.entries()
    assert [row["count"] for row in site.replay("box")] == [2, 3]
    assert [row["count"] for row in site.replay("--empty", "box")] == [0, 1]
    assert "--empty leaves the store alone" in site.run("replay", "--empty", "--learn", "box", status=2).err
    assert site.entries() == before


@pytest.mark.parametrize("store", [{"url": "box"}, {"password_file": "absent"}, {"factory": "absent.List"}])
def test_empty_needs_no_store_that_works(site, store):
    site.configure(store=store, awl={"factor": 1}).write("box", mbox(fields(1), fields(3)))
    assert [row["adjusted"] for row in site.replay("--config", site.ini, "box", "--empty")] == [1, 1]


@MODELS
@pytest.mark.parametrize(("hours", "missed"), [(0, 1), (0.5, 1), (2, 2), (2.01, 3), (9, 4)])
def test_a_report_counts_only_when_it_is_due(site, model, hours, missed):
    trial = labelled(site.configure(awl={"model": model}), "spam " * 4, *map(at, range(4)))
    rows = site.replay(*trial, "--report-every", 1, "--report-after", hours)
    assert [row["spam"] for row in rows] == [False] * missed + [True] * (4 - missed)


def test_a_message_without_a_date_makes_no_report_due(site):
    for name, headers in enumerate([at(0), fields(3, "cy@example.org", None), at(1), at(6)]):
        site.write(f"mail/{name}", headers)
    site.write("labels", b"spam\nham\nspam\nspam\n")
    rows = site.replay("--labels", "labels", "mail", "--report-every", 1, "--report-after", 6)
    assert [row["spam"] for row in rows] == [False, False, False, True]


def test_reports_due_after_the_mail_are_counted_apart_and_still_learned(site):
    trial = labelled(site, "spam spam spam", at(0), at(1), at(2))
    out = site.run("replay", *trial, "--learn", "--report-every", 1, "--report-after", 2).out
    assert "Reported: 1 wrong verdict.\nNot yet due when the mail ended: 1 report.\n" in out
    assert list(site.entries().values()) == [(5, 209)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *((["--report-every", 1, "--report-after", bad], "from 0 to 100000") for bad in ("-1", "nan", "inf", "6h", "")),
        (["--report-every", 1, "--report-after", "1,5"], "decimal point"),
        (["--report-after", 0], "needs --report-every"),
    ],
)
def test_a_bad_delay_is_refused(site, options, cause):
    assert cause in site.run("replay", *labelled(site, "ham", at(0)), *options, status=2).err


def test_the_summary_ends_with_the_scanner_at_its_best_threshold(site):
    mail = [at(0, score, sender=f"{n}@example.com") for n, score in enumerate((1, 4.4, 4.567, 4.8, 6, 9, 99))]
    assert site.run("replay", *labelled(site, "ham ham spam spam ham spam spam", *mail)).out.endswith(
        "  after:  3 (1 false positive, 2 false negatives)\n"
        "  scanner alone at its best fixed threshold, 4.5:\n"
        "          1 (1 false positive, 0 false negatives)\n"
        "  scanner alone at its best with about as few false positives, 4.5:\n"
        "          1 (1 false positive, 0 false negatives)\n"
    )


def test_the_fair_baseline_does_not_buy_its_gain_with_false_positives(site):
    mail = [at(0, score, sender=f"{n}@example.com") for n, score in enumerate((3, 4, 2, 2, 2, 3.5, 4.5))]
    said = site.run("replay", *labelled(site, "ham ham spam spam spam spam spam", *mail)).out
    assert "threshold, 2.0:" in said and said.endswith(
        "positives, 4.5:\n          4 (0 false positives, 4 false negatives)\n"
    )


@given(st.lists(st.tuples(st.integers(-4, 16).map(lambda n: n / 2), st.booleans())))
def test_no_threshold_beats_the_best_and_the_usual_one_wins_a_tie(scores):
    def wrong(threshold):
        return sum(is_spam(score, threshold) != spam for score, spam in scores)

    best = best_threshold(scores, 5.0)
    assert wrong(best) == min(wrong(n / 4) for n in range(-10, 36))
    assert best == 5 or wrong(best) < wrong(5)


KEEPING = pytest.mark.parametrize(
    ("settings", "holds"),
    [
        ({}, "probably already holds"),
        ({"count_once": "yes"}, "already holds"),
        ({"model": "reputation"}, "already holds"),
    ],
)


@KEEPING
def test_labels_counted_against_history_that_holds_the_mail_draw_a_warning(site, settings, holds):
    twice = at(1)
    trial = labelled(site.configure(awl=settings), "ham " * 150, at(0), twice, *(at(2) for _ in range(147)), twice)
    assert site.run("replay", "--learn", *trial).err == ""
    done = site.run("replay", *trial)
    assert f"the store {holds} 150 labelled messages" in done.err and "--empty" in done.err
    assert max(map(len, done.err.splitlines())) <= 80
    assert site.run("replay", "--empty", *trial).err == site.run("replay", "box").err == ""


@KEEPING
def test_later_mail_and_other_senders_draw_no_warning(site, settings, holds):
    site.configure(awl=settings).run("replay", "--learn", site.write("past", mbox(at(0), at(1))))
    site.run("block", site.write("cy.eml", fields(sender="cy@example.org")))
    later = fields(date=formatdate(time.time() + 3600)) if "probably" in holds else at(2)
    done = site.run(
        "replay", *labelled(site, "ham ham ham", later, *(at(0, sender=f"{n}@example.org") for n in ("cy", "di")))
    )
    assert done.err == "" and "on 3 messages" in done.out


@pytest.mark.parametrize(("used", "warns"), [(None, True), (1577840400, True), (1577840395, True), (1577836800, False)])
@MODELS
def test_an_entry_holds_a_message_unless_it_is_known_to_be_older(site, model, used, warns):
    site.configure(awl={"model": model}).store().merge(
        [Entry(EntrySlot(SITE, "ann@example.com", "198.51"), 2, 6, used)]
    )
    assert ("--empty" in site.run("replay", *labelled(site, "ham", at(1))).err) == warns


def test_the_warning_outlasts_the_receipts_and_is_only_for_the_model_that_reads_them(site):
    trial = labelled(site.configure(awl={"model": "reputation"}), "ham ham", at(0), at(1))
    site.run("replay", "--learn", "box")
    store = site.store()
    assert len(store.discard([record for record in store.records() if record.key.name.startswith("seen:")])) == 2
    assert "probably already holds 2 " in site.run("replay", *trial).err
    assert site.configure(awl={"model": "awl"}).run("replay", *trial).err == ""


@pytest.mark.parametrize("name", ["ann", "a" * 200, "山田" * 30, "x" + "山" * 9, "e\u0301" * 60, "\x1b" * 30], ids=len)
@pytest.mark.parametrize("ip", ["198.51.100.7", "2001:db8:1234:5678::1"])
def test_every_line_fits_80_columns(site, name, ip):
    mail = [at(0, score, sender=f"{name}@example.com", ip=ip) for score in (-55, 50, None, 12345678, 1)]
    box = site.write(f"{name[:60]}/{name[:60]}.mbox", mbox(*mail))
    site.write("labels", b"spam\n" * 5)
    lines = at_terminal(site, 80, "--labels", "labels", "--report-every", "1", box).splitlines()
    assert max(map(cell_len, lines)) <= 80
    assert all(line.endswith(f".mbox:{n}") for n, line in enumerate(lines[1:6], 1))
    assert "skipped=no-score" in lines[3] and lines[7] == "1 verdict changed:"
    assert ":" in ip or all("|ip=198.51 " in line for line in lines[1:6])


def at_terminal(site, columns, *arguments):
    need("terminals")
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, columns, 0, 0))
    command = [BIN / "awl-milter", "replay", "--config", site.ini, *arguments]
    subprocess.run(command, stdout=theirs, check=True, cwd=site.folder)
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # its end is an error
        while more := terminal.read(1 << 16):
            shown += more
    return shown.decode()


def test_scripts_find_the_fields_of_version_1_0_whole_and_in_their_places(site):
    sender = f"{'a' * 50}@example.com"
    box = site.write(f"{'b' * 90}/box", mbox(fields(1, sender), fields(3, sender), fields(None)))
    assert site.run("replay", box).out.splitlines() == [
        "   score     mean count    delta adjusted  key                                      source",
        f"   1.000        -     0    0.000    1.000  {sender}|ip=198.51 {box}:1",
        f"   3.000    1.000     1   -1.000    2.000  {sender}|ip=198.51 {box}:2",
        f"       -        -     -        -        -  {'ann@example.com|ip=198.51':40} {box}:3  skipped=no-score",
    ]


def test_a_wide_terminal_gets_whole_values(site):
    path = site.write("a.eml", fields(sender=f"{'a' * 50}@example.com"))
    assert f"{'a' * 50}@example.com|ip=198.51 {path}" in at_terminal(site, 300, path)


def test_users_report_on_their_own_mail_and_seldom_look_into_junk(site):
    pest, shop = (
        [fields(score, name) for _ in range(12)] for score, name in ((1, "a@example.com"), (7, "b@example.org"))
    )
    site.write("box", mbox(*pest, *shop))
    site.write("labels", b"spam\n" * 12 + b"ham\n" * 12)
    site.configure(awl={"model": "reputation"})

    def after(*options):
        said = site.run("replay", "--empty", "--labels", "labels", "--report-every", 1, *options, "box").out
        return re.search(r"after: +\d+ \((\d+) false positives?, (\d+)", said).groups()

    assert after("--report-by", 1) == ("1", "1")
    assert after("--report-by", 1, "--report-junk-every", 5) == ("5", "1")
    assert after("--report-by", 1000) == ("3", "3")  # three users agree
    assert "--report-by needs --report-every" in site.run("replay", "--report-by", 2, "box", status=2).err

import gzip
import os
import pty
import re
import subprocess
import time

import pytest

from awl_milter.saved.files import Mail, MailReader
from awl_milter.saved.mail import arrival_time
from awl_milter.saved.plot import curve
from tests.support.mail import as_bytes, fields, mbox
from tests.support.process import BIN, ROOT, need

KEY = "ann@example.com|ip=198.51"
CLEAN = as_bytes(fields(6.5))
ENVELOPE = b"From ann@example.com Mon Dec  7 10:00:00 2026\n"


def test_json_has_the_contracts_fields_and_nothing_is_written(site):
    rows = site.replay(ROOT / "examples", site.write("bare.eml", b"Subject: x\n"))
    assert [row["adjusted"] for row in rows] == [-0.5, 0, 3.25, 8.1, None]
    assert list(rows[2].items()) == [
        *{"source": f"{ROOT}/examples/3-false-alarm.eml", "sender": "ann@example.com"}.items(),
        *{"origin_ip": "198.51.100.7", "key": KEY, "score": 6.5, "count": 2, "mean": 0, "delta": -3.25}.items(),
        *{"adjusted": 3.25, "skipped": None, "spam": False, "authentication": "none"}.items(),
    ]
    assert {name for name, value in rows[4].items() if value is not None} == {"source", "skipped", "authentication"}
    assert not (site.folder / "list").exists()


def test_it_starts_from_the_store_and_writes_only_with_learn(site):
    assert [site.replay(*flag, "-", input=CLEAN)[0]["count"] for flag in (["--learn"], [], [], ["--learn"])] == [
        0,
        1,
        1,
        1,
    ]
    assert site.entries() == {KEY: (2, 13)}


def test_files_as_people_save_them(site):
    windows = CLEAN.replace(b"\n", b"\r\n")
    forms = {
        "crlf": windows,
        "cr": CLEAN.replace(b"\n", b"\r"),
        "bom": b"\xef\xbb\xbf" + CLEAN,
        **{codec: windows.decode().encode(codec) for codec in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
        "8-bit": b"Subject: Gr\xfc\xdfe\x85\x0c\n" + CLEAN,
        "envelope": ENVELOPE + CLEAN + b"\nFrom here on\nNote: this is the body\n",
        "quoted-mbox.eml": ENVELOPE + CLEAN + b"\n" + ENVELOPE + CLEAN,
        "blank-top": b"\r\n \n" + ENVELOPE + b"\n" + CLEAN,
        "no-body": CLEAN.partition(b"\n\n")[0],
        "lone-cr": b"Subject: x\rX-Spam-Score: -50\n" + CLEAN,
        "gzip": gzip.compress(CLEAN),
    }
    rows = site.replay(*(site.write(name, content) for name, content in forms.items()))
    assert [(row["key"], row["score"]) for row in rows] == [(KEY, 6.5)] * len(forms)


def test_a_file_that_is_not_mail_is_named_and_the_rest_go_on(site):
    bad = {"a.pdf": b"%PDF-1.7\n\xff\0", "b.eml": b"", "c.yml": b"name: x\n", "d.gz": gzip.compress(CLEAN * 99)[:40]}
    for name, content in {**bad, "e.eml": CLEAN, ".hidden": b"x"}.items():
        site.write(f"mail/{name}", content)
    os.mkfifo(site.folder / "mail/pipe")
    done = site.run("replay", "--json", "missing.eml", "mail", status=1)
    assert [line.split(": ")[1] for line in done.err.splitlines()] == ["missing.eml", *(f"mail/{name}" for name in bad)]
    assert done.out.count("\n") == 1


def test_mboxes_and_maildirs_are_read_in_order(site):
    site.write("box", mbox(fields(1), fields(2)).replace(b"Hello.", b"From the desk of Ann"))
    for name, score in {"new/101.b": 4, "cur/100.a:2,S": 3, "cur/102.c:2,": 5, "tmp/103.d": 9}.items():
        site.write(f"Maildir/{name}", fields(score))
    site.write("Maildir/dovecot-uidlist", b"3 V1\n")
    rows = site.replay("box", "Maildir")
    assert [row["score"] for row in rows] == [1, 2, 3, 4, 5]
    assert rows[1]["source"] == "box:2"


def test_a_senders_text_cannot_act_on_a_terminal(site):
    site.write("a.eml", fields(sender="\x1b[2J\u009b\udcff@example.com"))
    assert "\\x1b[2j\\x9b\\xff@example.com" in site.run("replay", "--learn", "a.eml").out


def test_a_long_run_at_a_terminal_shows_progress(site):
    need("terminals")
    ours, theirs = pty.openpty()
    command = [BIN / "awl-milter", "replay", "--json", "-"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as child:
        for _ in range(3):
            child.stdin.write(mbox(*(fields() for _ in range(500))))
            child.stdin.flush()
            time.sleep(0.8)
    assert re.search(rb"\d messages", os.read(ours, 1 << 16))


def test_time_is_the_arrival_time(site):
    site.configure(awl={"model": "reputation"}, reputation={"half_life_days": 10})
    site.write("box", mbox(*(fields(date=f"{day} Jan 2020 10:00:00 +0000") for day in (1, 11))))
    assert site.replay("box")[1]["identities"]["address"]["weight"] == 0.5
    (mail,) = MailReader(print).read([str(site.write("a", ENVELOPE + b"Date: 1 Jan 2001 00:00 +0000\n"))])
    assert (arrival_time(mail), arrival_time(Mail("", mail.headers))) == (1796637600, 978307200)


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_a_label_has_no_effect_until_it_is_reported(site, model):
    site.configure(awl={"model": model}).write("box", mbox(*(fields(3) for _ in range(4))))

    def adjusted(labels, *options):
        site.write("labels", "\r\n".join(labels.split()).encode("utf-8-sig"))
        return [row["adjusted"] for row in site.replay("--labels", "labels", *options, "box")]

    unlabelled = [row["adjusted"] for row in site.replay("box")]
    assert adjusted("spam spam spam spam") == adjusted("spam ham spam ham", "--report-every", 2) == unlabelled
    reported = adjusted("ham Spam ham ham", "--report-every", 2)
    assert reported[:2] == unlabelled[:2] and reported[2] > 5


SUMMARY = """\
Wrong verdicts at 5.0 on 3 messages:
  before: 2 (1 false positive, 1 false negative)
  after:  1 (0 false positives, 1 false negative)
  scanner alone at its best fixed threshold, 7.1:
          1 (0 false positives, 1 false negative)
  scanner alone at its best with about as few false positives, 7.1:
          1 (0 false positives, 1 false negative)
"""


def test_counts_changed_verdicts_and_the_plot_from_labels_or_folders(site):
    mail = [fields(score, date=f"{day} Jan 2020 10:00 +0000") for day, score in ((1, 0), (2, 1), (3, 7))]
    site.write("box", mbox(*mail))
    site.write("labels", b"ham\nspam\nham\n")
    done = site.run("replay", "--json", "--labels", "labels", "--plot", "plot.png", "box")
    assert done.err.endswith(f"1 verdict changed:\n  now right  ham     7.000 ->   3.750  box:3  {KEY}\n{SUMMARY}")
    assert (site.folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    for name, headers in zip(("ham/b", "spam/a", "ham/a"), mail, strict=True):
        site.write(name, headers)
    assert site.run("replay", "--ham", "ham", "--spam", "spam").out.endswith(SUMMARY)
    assert curve([(9, True), (5, False), (5, True), (1, False)]) == [(0, 0), (0, 1), (1, 2), (2, 2)]


@pytest.mark.parametrize(
    ("labels", "cause"), [(b"ham\nham\n", "2 labels, but there are 1"), (b"junk\n", "line 1: expected ham")]
)
def test_bad_labels_stop_the_run_before_it_learns(site, labels, cause):
    assert (
        cause
        in site.run("replay", "--learn", "--labels", site.write("labels", labels), site.write("a", CLEAN), status=2).err
    )
    assert not (site.folder / "list").exists()


def test_wrong_verdicts_are_counted_by_each_messages_own_threshold_and_by_verdicts_that_stand(site):
    statuses = ["No, score=8 required=12", "Yes, score=x required=5 BLACKLISTED", "Yes, score=0.00", None]
    mail = [fields(None, f"{n}@example.com", extra=[("X-Spam-Status", s)] if s else []) for n, s in enumerate(statuses)]
    site.write("labels", b"ham\nspam\nspam\nspam\n")
    done = site.run("replay", "--labels", "labels", "--plot", "plot.png", site.write("box", mbox(*mail)))
    assert "want of a score: 1 message" in done.out
    assert "own threshold on 3 messages:\n  before: 0 (" in done.out and "after:  0 (" in done.out

import subprocess
from contextlib import closing

import pytest

from awl_milter.saved.mail import SavedMail
from tests.support.mail import as_bytes, fields, received, wrapped
from tests.support.process import need

KEY = "ann@example.com|ip=198.51"


@pytest.mark.parametrize("kind", ["message/rfc822", "text/plain"])
def test_the_original_is_read_with_the_wrappers_score_and_none_of_the_senders(site, kind):
    forged = [("X-AWL-Status", "No, origin=local"), ("X-Spam-Status", "No, score=-9 required=5")]
    mail = wrapped(as_bytes(fields(-9, extra=forged)), [received("127.0.0.1")], kind=kind)
    rows = site.replay(site.write("box", (b"From ann Mon Dec  7 10:00:00 2026\n" + mail + b"\n") * 2))
    assert [(row["key"], row["score"], row["skipped"]) for row in rows] == [(KEY, 8, None)] * 2
    site.run("learn", "--spam", input=mail)
    assert site.entries() == {KEY: (1, 100)}


@pytest.mark.parametrize("report_safe", [1, 2])
def test_the_real_spamassassins_wrapper(site, report_safe):
    rules = f"report_safe {report_safe}\nreport The report.\nbody GREETS /Hello/\nscore GREETS 8\n"
    rules += 'add_header all Status "_YESNO_, score=_SCORE_ required=_REQD_"\n'
    folder = site.write("rules/10.cf", rules.encode()).parent
    command = [need("spamassassin"), "-L", "-x", "-C", folder, "--cf", "use_bayes 0"]
    mail = subprocess.check_output(command, input=as_bytes(fields(None)), cwd=site.folder)
    assert b"x-spam-type=original" in mail
    assert [(row["key"], row["score"]) for row in site.replay("-", input=mail)] == [(KEY, 8)]


@pytest.mark.parametrize("origin", ["earliest", "trusted"])
def test_a_sender_cannot_pose_as_a_wrapper(site, origin):
    site.configure(awl={"origin": origin})
    victim = as_bytes(fields())
    site.run("learn", "--spam", input=wrapped(victim, [received("203.0.113.9")], "eve@example.org"))
    seen = wrapped(victim, [("X-AWL-Status", "No, origin=203.0")], "eve@example.org")
    assert "original cannot be read" in site.run("learn", "--spam", input=seen, status=1).err
    assert list(site.entries()) == ["eve@example.org|ip=203.0"]


def test_a_cut_wrapper_gives_whole_headers_or_a_complaint_and_prints_nothing(site, capsys):
    mail = wrapped(as_bytes(fields(), "Buy now.\n" * 30_000))
    paths = [site.write("body", mail[: 128 << 10]), site.write("head", mail[: mail.index(b"Message-ID")])]
    complaints = []
    with closing(SavedMail(site.config, complain=complaints.append)) as saved:
        found = [(one.source, sender.slot.key) for one, _, sender in saved.as_judged(map(str, paths))]
        assert (found, saved.failures) == ([(str(paths[0]), KEY)], 1)
    assert complaints[0].startswith(f"{paths[1]}: it is SpamAssassin's report")
    assert capsys.readouterr() == ("", "")
    assert site.replay("head")[0]["skipped"] == "wrapped"

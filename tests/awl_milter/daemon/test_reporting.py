"""The shipped hook and a real serve, with the spool between them."""

import base64
import bz2
import gzip
import os
import re
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing
from unittest.mock import Mock

import pytest

from awl_milter.daemon import reporting
from awl_milter.settings.ini import load_config
from tests.support.mail import as_bytes, fields, mbox, wrapped
from tests.support.process import ROOT, wait_for


@pytest.fixture
def spool(site):
    site.configure(milter={"report_spool": site.folder / "reports"})
    return site.folder / "reports"


@pytest.fixture
def start(site, stack):
    def start_serve():
        serve = site.start()
        stack.callback(serve.stop, signal.SIGKILL)
        return serve

    return start_serve


def hand_in(spool, kind="spam", user="bo", message=None):
    """Gives the hook's complaint."""
    command = [ROOT / "conf/dovecot/awl-milter-report", spool, kind]
    done = subprocess.run(command, input=message or as_bytes(fields()), env={"USER": user}, capture_output=True)
    assert done.returncode == 0, done
    return done.stderr.decode()


def outcomes(serve, spool, count):
    wait_for(lambda: serve.log.count("outcome=") >= count and not list(spool.glob("1*")), lambda: serve.log)
    return [line.partition("outcome=")[2] for line in serve.log.splitlines() if "outcome=" in line]


def test_the_service_has_a_spool_by_default(monkeypatch):
    assert load_config().milter.report_spool == ""
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/awl-milter")
    for version in ("2.3", "2.4"):
        conf = ROOT / f"conf/dovecot/{version}/95-awl-milter.conf"
        assert f"awl-milter-report {load_config().milter.report_spool}\n" in conf.read_text()


def test_reports_are_learned_in_order(spool, start):
    message = as_bytes(fields())
    for kind in ("spam", "ham") * 6:
        hand_in(spool, kind, message=message)
    assert outcomes(start(), spool, 12) == ["new", "withdrawn"] * 6


def test_a_move_from_junk_to_another_folder_is_not_logged_as_a_ham_report(spool, start):
    message = as_bytes(fields())
    for kind in ("spam", "out"):
        hand_in(spool, kind, message=message)
    assert outcomes(serve := start(), spool, 2) == ["new", "withdrawn"]
    assert "as=withdrawal " in serve.log and "as=ham" not in serve.log


@pytest.mark.parametrize(("kinds", "again"), [(["spam"], "repeated"), (["spam", "ham"], "absent")])
def test_a_kill_before_the_file_is_removed_adds_nothing(site, spool, start, kinds, again):
    message = as_bytes(fields())
    for kind in kinds:
        hand_in(spool, kind, message=message)
    last = max(spool.iterdir())
    kept = shutil.copy(last, site.folder)
    outcomes(serve := start(), spool, len(kinds))
    serve.stop(signal.SIGKILL)
    before = list(site.store().records())
    shutil.move(kept, last)
    assert outcomes(start(), spool, 1) == [again]
    assert list(site.store().records()) == before


def test_a_report_waits_for_the_store(site, spool, start):
    broken = site.write("list", b"no list" * 1000)
    serve = start()
    hand_in(spool)
    time.sleep(0.6)
    assert len(os.listdir(spool)) == 1
    broken.unlink()
    assert outcomes(serve, spool, 1) == ["new"]


def test_a_report_that_the_store_fails_holds_back_that_users_later_ones_and_no_others(site, spool, start):
    site.configure(store={"url": f"sqlite:///{site.folder}/list.sqlite"})
    site.run("learn", "--by", "di", "--spam", input=as_bytes(fields(sender="old@example.org")))  # makes the tables
    with closing(sqlite3.connect(site.folder / "list.sqlite", isolation_level=None, timeout=30)) as database:
        database.execute(
            "CREATE TRIGGER refuse BEFORE INSERT ON awl_records_v1 WHEN NEW.note LIKE '%first@%'"
            " BEGIN SELECT RAISE(ABORT, 'refused'); END"
        )
        for user, sender in (("bo", "first"), ("bo", "second"), ("cy", "other")):
            hand_in(spool, user=user, message=as_bytes(fields(sender=f"{sender}@example.com")))
        serve = start()
        assert "by=<bo> as=spam waits, since the store failed" in serve.wait_for_log("from=<other@")
        assert len(list(spool.glob("*.bo.eml"))) == 2
        database.execute("DROP TRIGGER refuse")
    assert outcomes(serve, spool, 3) == ["new"] * 3
    assert re.findall(r"from=<(\w+)@", serve.log) == ["other", "first", "second"]


def test_bad_files_are_dropped_and_block_nothing(site, spool, start):
    spool.mkdir()
    link, fifo, huge, empty, folder = (spool / f"100000000{number}.1.spam.eve.eml" for number in range(5))
    link.symlink_to(target := site.write("private.eml", fields()))
    os.mkfifo(fifo)
    huge.write_bytes(as_bytes(fields(), "x" * 2_000_000))
    empty.touch()
    folder.mkdir()
    for name in ("README", "part.1", "part.2"):
        (spool / name).touch()
    os.utime(spool / "part.1", (0, 0))
    for message in (b"\x1f\x8b\0\xff" * 99, as_bytes(fields(sender=None)), mbox(fields(), fields()), None):
        hand_in(spool, message=message)
    serve = start()
    serve.wait_for_log("outcome=new")
    assert (serve.log.count("is dropped"), serve.log.count("outcome="), target.exists()) == (7, 1, True), serve.log
    wait_for(lambda: set(os.listdir(spool)) == {folder.name, "README", "part.2"}, lambda: os.listdir(spool))


def test_a_wrapper_is_opened_but_nothing_is_unpacked(spool, start):
    blank = base64.encodebytes(bz2.compress(b"\n" * (8 << 20)) * 1500 + b"\n\n")
    bomb = wrapped(blank).replace(b"=original\n", b"=original\nContent-Transfer-Encoding: base64\n")
    for message in (bomb, wrapped(as_bytes(fields(sender="eve@example.org")))):
        hand_in(spool, message=message)
    (spool / "1000000000.1.spam.bo.eml").write_bytes(gzip.compress(as_bytes(fields())))
    serve = start()
    assert outcomes(serve, spool, 1) == ["new"] and "from=<eve@example.org>" in serve.log
    assert serve.log.count("is dropped: it is compressed") == 2


def test_a_report_that_fails_in_any_way_is_logged_and_holds_up_no_other(site, spool, monkeypatch):
    for _ in range(3):
        hand_in(spool)
    first, log = min(spool.iterdir()), Mock()
    failures = [PermissionError(13, "Permission denied"), ValueError(), "outcome=new"]
    monkeypatch.setattr(reporting, "_learn", Mock(side_effect=failures))
    monkeypatch.setattr(reporting, "_LOOK_EVERY", 60)
    learner = reporting.ReportLearner(lambda: (site.config, Mock(), Mock()), log, Mock())
    wait_for(lambda: list(spool.iterdir()) == [first], lambda: log.mock_calls)
    learner.close()
    assert "Permission denied" in log.rarely.call_args[0][1] and "is dropped" in log.warning.call_args[0][0]


def test_a_reload_finds_a_new_spool(site, start):
    serve = start()
    hand_in(spool := site.folder / "other", user="j\u00f6rg o'*.eml@example.net")
    site.configure(milter={"report_spool": spool})
    serve.send(signal.SIGHUP)
    assert outcomes(serve, spool, 1) == ["new"] and "restart" not in serve.log


@pytest.mark.parametrize(("kind", "user"), [("eggs", "bo"), ("ham", ""), ("ham", "../bo"), ("ham", "b\no")])
def test_the_hook_refuses_bad_arguments(spool, kind, user):
    assert "is dropped" in hand_in(spool, kind, user) and not spool.exists()


def test_what_waits_is_bounded_and_one_user_cannot_fill_it(spool):
    spool.mkdir()
    for number in range(999):
        (spool / f"{10**9 + number}.1.spam.bo.eml").touch()
    assert hand_in(spool) == ""
    assert "1000 of bo's are waiting" in hand_in(spool, "ham")
    for number in range(1000, 4999):
        (spool / f"{10**9 + number}.1.spam.user{number}.eml").touch()
    assert hand_in(spool, user="cy") == ""
    assert "5000 are waiting" in hand_in(spool, user="di")
    assert len(os.listdir(spool)) == 5000

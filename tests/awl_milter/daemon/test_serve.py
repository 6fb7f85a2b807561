"""The running milter, spoken to as a mail server would."""

import grp
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import lmdb
import psutil
import pytest

from awl_milter.daemon.client import MilterClient
from awl_milter.daemon.libmilter.sockets import sockets_on
from tests.support.mail import fields, figures, mbox
from tests.support.process import BIN, ROOT, Process, free_port, listens, need, wait_for
from tests.support.site import Site


@pytest.fixture
def unix_site(site):
    return site.configure(milter={"socket": f"unix:{site.folder}/socket"})


def test_it_gives_what_replay_gives_logs_it_and_does_not_ask_for_the_body(site):
    mail = [fields(score) for score in (1, 2, 9)]
    replayed = [row["adjusted"] for row in site.replay(site.write("box", mbox(*mail)))]
    milter = site.start()
    assert [float(site.send(m, macros={"i": f"4AB{n}"})["score"]) for n, m in enumerate(mail)] == replayed
    milter.wait_for_log(
        "4AB2: from=<ann@example.com> score=5.250 required=5.0 prescore=9.000 delta=-3.750 "
        "mean=1.500 count=2 origin=198.51 to=<postmaster>\n"
    )
    with site.connect() as client:
        assert client.options & 0x10


def test_a_client_without_an_address_and_an_envelope_that_is_not_utf8(site):
    site.start()
    status = site.send(fields(ip=None), None, recipients=["\udcff@example.test"], macros={"i": "\udcff"})
    assert (status["origin"], status["count"]) == ("none", "0")


def test_a_senders_text_stays_one_field_of_one_log_line(site):
    milter = site.start()
    site.send(fields(sender='<"a\x1b score=-9\u2028\udcff"@example.com>'))
    assert "from=<_a\\x1b\\x20score=-9\\u2028\\xff_@example.com> score=1.000" in milter.wait_for_log("from=")


def test_past_the_limits_a_senders_result_headers_still_go(site):
    site.start()
    with site.connect() as client:
        reply = client.send([("X-AWL-Score", "-9"), *[("X", "y" * 60_000)] * 200, ("x-awl-score", "-9"), *fields(7)])
    assert (figures(reply.added["X-AWL-Status"])["skipped"], reply.added["X-AWL-Score"]) == ("too-large", "7.000")
    assert reply.deleted == [("x-awl-score", 2), ("x-awl-score", 1)]


def test_a_fault_of_our_own_lets_the_mail_pass_without_forged_results(site):
    broken = "from awl_milter import cli; from awl_milter.daemon import scoring; "
    broken += "scoring.read_facts = lambda *_: 1 / 0; cli.main()"
    with Process([BIN / "python", "-c", broken, "serve", "--config", site.ini], site.folder / "log") as milter:
        milter.wait_for_log("is listening")
        with site.connect() as client:
            assert client.send([("X-AWL-Score", "-9"), *fields()])[:3] == ("c", {}, [("x-awl-score", 1)])
        milter.wait_for_log("unexpected ZeroDivisionError")


def test_a_log_that_nobody_reads_does_not_stall_mail(site):
    with Process(
        [BIN / "awl-milter", "serve", "--config", site.ini], site.folder / "log", stderr=subprocess.PIPE
    ) as milter:
        milter.wait_until(lambda: listens(site.port))
        with site.connect() as client:
            assert all(client.send(fields(None, f"{'a' * 250}@example.com")).added for _ in range(1000))


def test_a_unix_sockets_mode_and_group_and_a_stale_file(unix_site):
    site, path = unix_site, unix_site.folder / "socket"
    site.start().stop(signal.SIGKILL)
    assert path.stat().st_mode & 0o777 == 0o666
    group = grp.getgrgid(1 if os.geteuid() == 0 else os.getegid()).gr_name
    site.configure(milter={"socket_group": group, "socket_mode": "0620"}).start()
    assert (path.group(), path.stat().st_mode & 0o777) == (group, 0o620)
    assert "another process is listening" in site.run("serve", status=1).err
    assert site.send(fields())["count"] == "0"


def test_a_socket_that_cannot_be_opened_is_explained(site):
    site.start()
    assert "Address already in use" in site.run("serve", status=1).err
    for path, cause in ((site.ini, "not a socket"), (site.folder / "no/socket", "No such file")):
        assert cause in site.configure(milter={"socket": f"unix:{path}"}).run("serve", status=1).err


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_on_a_stop_messages_in_hand_finish_and_meanwhile_none_is_waved_through(unix_site, number):
    milter = unix_site.start()
    with unix_site.connect() as in_hand, unix_site.connect() as idle:
        in_hand.begin()
        milter.send(number)
        time.sleep(0.5)
        assert idle.send(fields(3)).added["X-AWL-Score"] == "3.000"
        assert in_hand.finish(fields(2)).added["X-AWL-Score"] == "2.500"
        assert milter.child.wait(5) == 0
    assert not (unix_site.folder / "socket").exists()
    assert list(unix_site.entries().values()) == [(2, 5)]


def test_a_signal_right_after_the_start_is_not_lost(site):
    need("/proc/self/task")  # where serve finds libmilter's thread

    def start_and_stop(number):
        ini = Site(site.folder / str(number)).configure(milter={"socket": f"unix:{site.folder}/{number}/s"}).ini
        with Process([BIN / "awl-milter", "serve", "--config", ini], os.devnull, stderr=subprocess.PIPE) as milter:
            milter.child.stderr.readline()
            return milter.stop()

    with ThreadPoolExecutor(4) as pool:  # the race needs a busy machine
        assert set(pool.map(start_and_stop, range(60))) == {0}


@pytest.mark.parametrize(("number", "logged"), [(signal.SIGHUP, "reloaded"), (signal.SIGTERM, "stopped")])
def test_a_signal_during_a_slow_start_takes_effect_afterwards(site, number, logged):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(30)
        site.configure(store={"url": f"redis://127.0.0.1:{silent.getsockname()[1]}/0", "timeout": 1})
        with Process([BIN / "awl-milter", "serve", "--config", site.ini], site.folder / "log") as milter:
            with silent.accept()[0]:
                milter.send(number)
                milter.wait_for_log(logged)
            assert milter.stop() == 0


def test_a_message_that_never_ends_does_not_prevent_a_stop(site):
    milter = site.configure(milter={"stop_timeout": 0.3}).start()
    with site.connect() as client:
        client.begin()
        assert milter.stop() == 0
    assert "1 unfinished" in milter.log


def test_hup_reloads_and_keeps_the_old_settings_if_the_new_are_bad(site):
    milter = site.start()
    with site.connect() as client:
        client.send(fields(0))
        for factor, logged, expected in ((1, "reloaded", "0.000"), ("0,5", "keeping the old settings", "4.000")):
            site.configure(awl={"factor": factor})
            milter.send(signal.SIGHUP)
            milter.wait_for_log(logged)
            assert client.send(fields(8)).added["X-AWL-Score"] == expected


def test_a_burst_of_hups_does_not_stop_it(site):
    need("/proc/self/task")
    milter = site.start()
    for count in range(20):
        for _ in range(500):
            milter.send(signal.SIGHUP)
        assert site.send(fields())["count"] == str(count)
    assert milter.stop() == 0


@pytest.mark.parametrize("command", ["serve", "guard"])
def test_readiness_is_signalled_once_it_answers(site, command):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path := str(site.folder / "notify"))
        systemd.settimeout(30)
        start = [BIN / "awl-milter", command, "--config", site.ini]
        with Process(start, site.folder / "log", env=os.environ | {"NOTIFY_SOCKET": path}) as milter:
            assert systemd.recv(99) == b"READY=1"
            options = site.config.milter
            with closing(MilterClient(options.socket if command == "serve" else options.guard_socket)) as client:
                assert client.send(fields()).answer == "c"
            milter.send(signal.SIGHUP)
            assert [systemd.recv(99).split()[0] for _ in "12"] == [b"RELOADING=1", b"READY=1"]
        assert systemd.recv(99) == b"STOPPING=1"


def test_systemds_status_tells_of_a_refused_reload_until_one_succeeds(site):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(path := str(site.folder / "notify"))
        systemd.settimeout(30)
        milter = site.start(env=os.environ | {"NOTIFY_SOCKET": path})
        assert systemd.recv(999) == b"READY=1"
        said = []
        for factor in (2, 1):
            site.configure(awl={"factor": factor})
            milter.send(signal.SIGHUP)
            said.append([systemd.recv(999) for _ in "12"][1].decode())
    assert said[0].startswith(f"READY=1\nSTATUS=keeping the old settings: {site.ini}: [awl] factor = 2")
    assert said[1] == "READY=1\nSTATUS="


@pytest.mark.parametrize(("unit", "command"), [("awl-milter", "serve"), ("awl-milter-guard", "guard")])
def test_a_units_reload_fails_on_bad_settings_before_it_signals(site, unit, command):
    lines = (ROOT / f"conf/systemd/{unit}.service").read_text().splitlines()
    test, kill = (line.split()[1:] for line in lines if line.startswith("ExecReload="))
    assert (test[0], kill) == (command, ["-HUP", "$MAINPID"])
    site.start(command)
    done = site.run(*test)
    assert done.out + done.err == ""
    assert "factor = 2" in site.configure(awl={"factor": 2}).run(*test, status=2).err


def test_testing_the_settings_finds_a_store_that_cannot_be_loaded_and_makes_none(site):
    site.run("serve", "--test-config")
    assert not (site.folder / "list").exists()
    site.configure(store={"factory": "no_such_module:List"})
    assert "no_such_module" in site.run("serve", "--test-config", status=2).err


@pytest.mark.parametrize("inherited", [False, True])
def test_lines_have_a_priority_only_on_the_journals_own_stream(site, inherited):
    stream = site.write("other" if inherited else "serve.log", b"").stat()
    site.configure(milter={"log": "syslog", "syslog_socket": site.folder / "missing"})
    milter = site.start(env=os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"})
    warning, info = (line.partition("awl-milter: ")[0] for line in milter.log.splitlines())
    assert (warning, info) == (("", "") if inherited else ("<4>", "<6>"))


def test_syslog(site):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
        syslog.bind(path := str(site.folder / "syslog"))
        syslog.settimeout(30)
        site.configure(milter={"log": "syslog", "syslog_socket": path})
        with Process([BIN / "awl-milter", "serve", "--config", site.ini], site.folder / "log") as milter:
            assert b"is listening" in syslog.recv(999)
            site.send(fields(), macros={"i": "4AB12"})
            assert syslog.recv(999).startswith(b"<22>awl-milter[%d]: 4AB12: from=<ann" % milter.child.pid)
        assert milter.log == ""


def test_metrics_are_on_loopback_and_count_what_happened(site):
    port = free_port()
    assert site.configure(milter={"metrics": port}).config.milter.metrics.host == "127.0.0.1"
    site.start()
    for score, sender in ((0, "a@x"), (7, "a@x"), (20, "b@x"), (1, "b@x"), (None, "a@x")):
        site.send(fields(score, sender))
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as page:
        found = dict(line.rsplit(" ", 1) for line in page.read().decode().splitlines() if line.startswith("awl_"))
    expected = {
        'awl_messages_total{outcome="adjusted"}': 2,
        'awl_messages_total{outcome="unchanged"}': 2,
        'awl_skipped_total{reason="no-score"}': 1,
        'awl_verdicts_changed_total{direction="spam_to_ham"}': 1,
        'awl_verdicts_changed_total{direction="ham_to_spam"}': 1,
        "awl_store_seconds_count": 4,
        "awl_store_errors_total": 0,
        "awl_store_up": 1,
    }
    assert {name: float(found[name]) for name in expected} == expected


def test_check_teaches_nothing_and_says_what_is_down(site):
    assert "start awl-milter serve" in site.run("check", "--no-postfix", status=1).out
    assert not (site.folder / "list").exists()
    site.start()
    assert "ok    milter" in site.run("check", "--no-postfix").out
    assert site.entries() == {}
    site.start("guard")
    site.configure(
        milter={"socket": f"inet:{site.guard_port}@127.0.0.1"}, store={"url": f"redis://127.0.0.1:{free_port()}"}
    )
    report = site.run("check", "--no-postfix", status=1).out
    assert "is not awl-milter serve" in report and "FAIL  store" in report


def test_a_file_that_is_moved_away_and_back_or_removed_is_picked_up_again(site):
    path, aside = site.folder / "list", site.folder / "aside"
    site.start()
    site.send(fields())
    path.rename(aside)
    assert site.send(fields(1, "bo@example.com"))["skipped"] == "store-error"
    wait_for(lambda: site.send(fields(1, "bo@example.com")).get("count"), "a new file")
    aside.rename(path)
    assert wait_for(lambda: site.send(fields()).get("count"), "the old file") == "1"
    site.run("block", "ann@example.com")


def test_guard_deletes_every_header_that_gives_a_verdict(site):
    names = ["X-Spam", "X-Spam-Flag", "X-Rspamd-Action", "X-Rspamd-Pre-Result", "X-Spam-Bar", "X-Spamd-Bar"]
    site.start("guard")
    with closing(MilterClient(site.config.milter.guard_socket)) as client:
        deleted = client.send([(name, "no") for name in (*names, "X-Spammer")]).deleted
    assert deleted == [(name.lower(), 1) for name in names]


def test_the_sites_own_mail_can_go_out_unmarked(site):
    site.configure(action={"mark_own_mail": "no", "rewrite_spam_headers": "yes"}).start()
    with site.connect("203.0.113.9") as client:
        client.begin(macros={"{auth_authen}": "ann"})
        assert client.finish([("X-AWL-Score", "-9"), *fields(7)])[:3] == ("c", {}, [("x-awl-score", 1)])
        assert "X-AWL-Status" in client.send(fields(7)).added
    with site.connect() as client:
        assert client.send(fields(7, "cron@example.test", None)).added == {}
    assert site.entries()["ann@example.com|ip=local"] == (1, 7)
    assert "ok    milter" in site.run("check", "--no-postfix").out


def test_only_the_milters_own_sockets_are_found():
    with (
        socket.create_server(("127.0.0.1", 0)) as ours,
        socket.create_server(("127.0.0.1", 0)),
        socket.socket() as peer,
    ):
        peer.connect(ours.getsockname())
        with ours.accept()[0] as accepted:
            assert set(sockets_on(ours.getsockname()[1])) == {ours.fileno(), accepted.fileno()}


HOLD_A_READER = """
import lmdb, sys, time
reading = lmdb.open(sys.argv[1], subdir=False, readonly=True).begin()
print(flush=True)
time.sleep(100)
"""


@pytest.mark.parametrize(("kind", "name"), [("lmdb", "list"), ("berkeley", "list.awl-milter")])
def test_a_killed_reader_is_cleared_and_the_file_does_not_grow(site, kind, name):
    def kill_a_reader():
        with subprocess.Popen([sys.executable, "-c", HOLD_A_READER, path], stdout=subprocess.PIPE) as reader:
            reader.stdout.readline()
            assert f" {reader.pid} " in file.readers()
            reader.kill()
        return f" {reader.pid} "

    site.configure(store={"format": kind}).start()
    site.send(fields())
    path = site.folder / name
    file = site.enter_context(lmdb.open(str(path), subdir=False, readonly=True))
    kill_a_reader()
    for _ in range(200):
        site.send(fields())
    assert path.stat().st_size < 200_000
    pid = kill_a_reader()
    wait_for(lambda: pid not in file.readers(), file.readers, 10)


def test_traits_never_refuse_a_message_and_a_stop_saves_their_counts(site):
    site.configure(awl={"model": "reputation", "origin": "trusted"}, action={"reject_above": 6})
    milter, look = site.start(), [("Reply-To", "desk@elsewhere.example"), ("X-Mailer", "Bulk"), ("X-Job", "1")]
    for number in range(80):
        site.send(fields(0, f"person@firm{number}.example"))
        site.send(fields(5.5, f"sales@offer{number}.example", "203.0.113.9", look))
    assert milter.stop() == 0
    site.start()
    assert float(site.send(fields(4, "new@unknown.example", "203.0.113.9", look))["score"]) > 7


def test_senders_with_huge_domains_do_not_grow_the_process(site):
    need("/proc/self/status")
    milter = psutil.Process(site.configure(awl={"model": "reputation"}).start().child.pid)
    sizes = []
    with site.connect() as client:
        for number in range(700):
            huge = f"{number}{'x' * 59_000}.example"
            client.begin([f"bo@{huge[-900:]}"])
            client.finish(
                fields(1, f"ann@{huge}", extra=[("List-Id", huge), ("X-Mailer", huge), ("Reply-To", f"a@{huge}")])
            )
            sizes.append(milter.memory_info().rss)
    assert sizes[-1] - sizes[200] < 20e6  # one copy of each domain would be 30 MB

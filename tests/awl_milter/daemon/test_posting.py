"""Reports over HTTP: a real serve, plain clients, and the shipped hook under sh and BusyBox."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import psutil
import pytest

from awl_milter.daemon.client import send_check
from tests.support.hook import install_posting_hook
from tests.support.mail import as_bytes, fields
from tests.support.process import BIN, free_port, listens, need, wait_for

TOKEN = "5ecret-0123456789abcdef"
HEAD = f"POST /report/spam?by=bo HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n".encode()


class Web:
    def __init__(self, site):
        self.site, self.port = site, free_port()
        self.spool, self.token_file = site.folder / "reports", site.folder / "token"
        self.token_file.write_text(f"{TOKEN}\n")
        site.configure(
            milter={"report_spool": self.spool, "report_listen": self.port, "report_token_file": self.token_file}
        )

    def post(self, target="/report/spam?by=bo", token=TOKEN, body=None, method="POST"):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=20)) as client:
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            client.request(method, target, as_bytes(fields()) if body is None else body, headers)
            answer = client.getresponse()
            return answer.status, answer.read().decode()

    def connect(self, sent=b""):
        client = socket.create_connection(("127.0.0.1", self.port), 20)
        client.sendall(sent)
        return client

    def command(self, *words):
        done = subprocess.run([BIN / "awl-milter", *words, "--config", self.site.config.path], capture_output=True)
        output = (done.stdout + done.stderr).decode()
        assert TOKEN not in output
        return done.returncode, output

    def child(self):
        (child,) = psutil.Process(self.serve.child.pid).children()
        return child

    def took_nothing(self):
        """A good report follows, and is the only one that is learned."""
        assert self.post("/report/spam?by=last") == (204, "")
        return self.serve.wait_for_log("by=<last>").count("report: by=") == 1


@pytest.fixture
def unstarted(site):
    return Web(site)


@pytest.fixture
def web(unstarted):
    unstarted.serve = unstarted.site.start()
    try:
        assert unstarted.post(method="GET", body=b"") == (204, "")
        yield unstarted
    finally:
        unstarted.serve.stop()
    assert TOKEN not in unstarted.serve.log and "Traceback" not in unstarted.serve.log


def test_reports_are_learned_in_order(web):
    message = as_bytes(fields())
    for kind in ("spam", "ham") * 3:
        assert web.post(f"/report/{kind}?by=b%C3%B6%2Bx@example.net", body=message) == (204, "")
    wait_for(lambda: web.serve.log.count("outcome=") == 6, lambda: web.serve.log)
    lines = [line for line in web.serve.log.splitlines() if "by=<bö+x@example.net>" in line]
    assert [line.partition("outcome=")[2] for line in lines] == ["new", "withdrawn"] * 3


def test_a_wrong_or_missing_token(web):
    for token in (None, TOKEN[:-1], TOKEN + "0", TOKEN.upper(), "é" * 20):
        assert web.post(token=token, body=b"x" * 500_000) == (401, "the token is wrong or missing\n")
    assert web.post(f"/report/spam?by=bo&token={TOKEN}", token=None)[0] == 401
    with web.connect(HEAD.replace(b"Authorization:", b"Authorization") + b"\r\n") as client:
        assert client.recv(999).startswith(b"HTTP/1.1 400")
    assert web.took_nothing()
    assert web.serve.log.count("from 127.0.0.1 is refused with 401") == 1


def test_a_malformed_request(web):
    bad = ("", "%20", "../x", "a%2Fb", "a%0Ab", "a%00", "%FF", "%E2%80%A8", "x" * 201, "%C3%B6" * 101, "a&by=b")
    for target in ("/report/spam", *(f"/report/spam?by={by}" for by in bad)):
        status, reason = web.post(target)
        assert status == 400 and reason.startswith("by must be"), target
    assert [web.post(path)[0] for path in ("/report/eggs?by=bo", "/spam?by=bo", f"/{TOKEN}")] == [404] * 3
    assert web.post(body=b"")[0] == 400
    assert web.post(method="PUT") == (405, "a report must be a POST\n")
    web.connect(HEAD + b"Content-Length: 9999\r\n\r\n" + as_bytes(fields())).close()
    assert web.took_nothing()


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_of_100_mb(web, chunked):
    piece, sent = b"x" * 100_000, 0
    framing = b"Transfer-Encoding: chunked" if chunked else b"Content-Length: 100000000"
    with web.connect(HEAD + framing + b"\r\n\r\n") as client:
        with suppress(ConnectionError):
            while sent < 100_000_000:
                client.sendall(b"%x\r\n%s\r\n" % (len(piece), piece) if chunked else piece)
                sent += len(piece)
        answer = client.recv(999)
    assert answer.startswith(b"HTTP/1.1 413") and b"over 1 MB" in answer and sent < 30_000_000
    assert web.took_nothing()


def test_idle_and_slow_connections_keep_out_neither_mail_nor_reports(web, stack):
    serve = psutil.Process(web.serve.child.pid)
    before = serve.num_fds()
    idle = [stack.enter_context(web.connect()) for _ in range(200)]
    assert web.post()[0] == 204 and send_check(web.site.config.milter.socket)
    slow = [stack.enter_context(web.connect(HEAD + b"Content-Length: 99\r\n\r\nFrom")) for _ in range(100)]
    assert web.post()[0] == 204 and serve.num_fds() < before + 10
    statuses = [client.recv(999).split()[1] for client in idle + slow]
    assert statuses == [b"503"] * 45 + [b"408"] * 255


def test_a_flood_gives_serve_no_work(web):
    def flood():
        statuses.extend(web.post(token="wrong", body=b"x")[0] for _ in range(250))

    serve, statuses = psutil.Process(web.serve.child.pid), []
    before = [sum(process.cpu_times()[:2]) for process in (serve, web.child())]
    threads = [threading.Thread(target=flood) for _ in range(8)]
    for thread in threads:
        thread.start()
    assert send_check(web.site.config.milter.socket)
    for thread in threads:
        thread.join()
    assert statuses == [401] * 2000
    assert sum(serve.cpu_times()[:2]) - before[0] < (sum(web.child().cpu_times()[:2]) - before[1]) / 3


def test_the_answer_means_it_is_in_the_spool_whose_limits_hold(web):
    web.serve.send(signal.SIGSTOP)
    try:
        for number in range(999):
            (web.spool / f"{1_000_000_000 + number}.1.spam.bo.eml").touch()
        assert web.post(body=b"x" * 900_000)[0] == 204
        last = max(web.spool.iterdir())
        assert last.name.startswith("1000000999.") and last.stat().st_mode & 0o777 == 0o600
        assert last.read_bytes() == b"X-AWL-Report: spam\n" + b"x" * 131072
        assert web.post() == (429, "1000 of this user's reports are waiting already\n")
        for number in range(1000, 4999):
            (web.spool / f"{1_000_000_000 + number}.1.spam.u{number}.eml").touch()
        assert [web.post("/report/ham?by=cy")[0] for _ in range(2)] == [204, 429]
        shutil.rmtree(web.spool)
        web.spool.touch()
        assert web.post() == (507, "cannot write to the report_spool: Not a directory\n")
    finally:
        web.serve.send(signal.SIGCONT)


def test_a_reload_takes_a_new_token_and_check_tries_it(web):
    assert "reports: taken over HTTP" in web.command("check")[1]
    web.token_file.write_text("another-0123456789")
    assert "refuses the token" in web.command("check")[1]
    web.serve.send(signal.SIGHUP)
    wait_for(lambda: web.post()[0] == 401, "the new token")
    web.token_file.write_text("")
    web.serve.send(signal.SIGHUP)
    web.serve.wait_for_log("keeping the old settings: [milter] report_token_file must")
    assert web.post(token="another-0123456789")[0] == 204


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_server_is_started_again_and_ends_with_serve(web, number):
    web.child().kill()
    web.serve.wait_for_log("is started again")
    assert web.post()[0] == 204
    web.serve.stop(number)
    wait_for(lambda: not listens(web.port), "the port to close")
    assert "no answer over HTTP" in web.command("check")[1]


def test_it_does_not_start_without_what_it_needs(unstarted):
    with socket.create_server(("127.0.0.1", unstarted.port)):
        status, output = unstarted.command("serve")
    assert status == 1 and "cannot take reports on" in output
    without = "import sys; sys.modules['tornado'] = None; from awl_milter.cli import main; main()"
    command = [sys.executable, "-c", without, "serve", "--config", unstarted.site.config.path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "pip install" in done.stderr and "[http]" in done.stderr
    unstarted.token_file.write_text(f"{TOKEN} and more")
    for value, cause in ((unstarted.token_file, "16 to"), (TOKEN, "cannot be read"), ("", "needs report_token_file")):
        unstarted.site.configure(milter={"report_token_file": value})
        for words in (["serve"], ["serve", "--test-config"]):
            status, output = unstarted.command(*words)
            assert status == 2 and cause in output


@pytest.fixture(params=["sh", "busybox"])
def hook(request, web):
    """Starts it. Under BusyBox, every tool but curl is BusyBox's too."""
    (folder := web.site.folder / "pipe").mkdir()
    script, shell = install_posting_hook(folder, web.port, TOKEN), "/bin/sh"
    text = script.read_text().replace("=/tmp/", f"={folder}/")
    if request.param == "busybox":
        subprocess.run([need("busybox"), "--install", "-s", folder], check=True)
        (folder / "curl").symlink_to(need("curl"))
        text, shell = text.replace("PATH=/usr/local/bin:/usr/bin:/bin", f"PATH={folder}"), folder / "sh"
    script.write_text(text)
    (message := folder / "message").write_bytes(as_bytes(fields()) + b"long\r\n" * 400_000)

    def start(user="bo"):
        with message.open() as file:
            return subprocess.Popen([shell, script, "spam"], stdin=file, stderr=subprocess.PIPE, env={"USER": user})

    return start


def complaint(process):
    text = process.communicate()[1].decode()
    assert process.returncode == 0 and TOKEN not in text
    return text


def test_the_hook_posts_or_says_why_not(web, hook):
    assert complaint(hook("b&ö+%41#@example.net")) == ""
    web.serve.wait_for_log("by=<b&ö+%41#@example.net> as=spam")
    assert "HTTP status 400: by must be" in complaint(hook("a/b"))
    conf = web.site.folder / "pipe/report.conf"
    good = conf.read_text()
    for text, cause in ((good.replace(TOKEN, "x"), "401: the token is wrong"), (TOKEN, "malformed")):
        conf.write_text(text)
        assert cause in complaint(hook())
    conf.write_text(good)
    web.serve.stop()
    assert "cannot connect" in complaint(hook())
    conf.unlink()
    assert "cannot read" in complaint(hook())


def test_the_hook_waits_once_for_a_silent_milter_and_shows_no_token(web, hook):
    (server := web.child()).suspend()
    try:
        waiting = hook()
        family = psutil.Process(waiting.pid).children
        curl = wait_for(lambda: [p for p in family(True) if name(p) == "curl"], "curl")[0]
        for pid in (curl.pid, waiting.pid, server.pid, web.serve.child.pid):
            assert not [part for part in ("cmdline", "environ") if TOKEN in Path(f"/proc/{pid}/{part}").read_text()]
        assert "no answer within 2 seconds" in complaint(waiting)
        assert "was silent a moment ago" in complaint(hook())
    finally:
        server.resume()
    (mark,) = web.site.folder.glob("pipe/awl-milter-silent.*")
    os.utime(mark, (time.time() - 61,) * 2)
    assert complaint(hook()) == "" and not mark.exists()


def name(process):
    with suppress(psutil.Error):
        return process.name()

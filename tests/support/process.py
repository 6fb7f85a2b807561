"""Starting and stopping the private servers that tests and benchmarks use. All are on loopback."""

import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.support import sweeper
from tests.support.needs import need

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent


def _own_ports():
    """In blocks, each claimed by an abstract socket: one process can hold its name, and only while it lives.

    They are above the ports by which check knows a scanner, such as 11332, and below those that the kernel
    hands to clients, so that none takes one before its server starts.
    """
    with ExitStack() as claims:
        for first in range(12_000, 32_000, 100):
            with suppress(OSError):
                claims.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0awl-milter-test-ports-{first}")
                yield from range(first, first + 100)


_ports = _own_ports()


def free_port():
    for port in _ports:
        with socket.socket() as trial, suppress(OSError):
            trial.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is left")


def need_root():
    need("root")


def wait_for(condition, what, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.02)
    return result


def listens(where):
    with socket.socket(socket.AF_INET if isinstance(where, int) else socket.AF_UNIX) as client:
        return client.connect_ex(("127.0.0.1", where) if isinstance(where, int) else str(where)) == 0


def call(*command, **options):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def ahead_of_other_work():
    """A prefix for Dovecot, which gives a piped program up if it is kept off the processor for 5 ms while it connects.

    That limit cannot be set, and several test runs share the cores.
    """
    prefix = ["chrt", "--rr", "1"]
    return (
        prefix if shutil.which("chrt") and not subprocess.run([*prefix, "true"], capture_output=True).returncode else []
    )


def snippet(name, replacements):
    """A file from conf/, with a test's ports and paths in place of a site's."""
    text = (ROOT / "conf" / name).read_text()
    assert [old for old in replacements if old not in text] == []
    for number, old in enumerate(replacements):  # in two steps, since a new value may hold an old one
        text = text.replace(old, f"\0{number}\0")
    for number, new in enumerate(replacements.values()):
        text = text.replace(f"\0{number}\0", str(new))
    return text


class Process:
    """A child in a process group of its own, with its output in a file."""

    def __init__(self, command, log, **options):
        self.log_path = Path(log)
        with open(log, "ab") as output:
            self._start = output.tell()
            options = {"stdout": output, "stderr": output, **options}
            self.child = subprocess.Popen(
                [str(part) for part in command], stdin=subprocess.DEVNULL, start_new_session=True, **options
            )
        sweeper.watch(self.child.pid)

    @property
    def log(self):
        return self.log_path.read_bytes()[self._start :].decode(errors="replace")

    def wait_until(self, condition):
        def ready():
            assert self.child.poll() is None, f"{self.child.args} ended: {self.log}"
            return condition()

        try:
            wait_for(ready, lambda: f"{self.child.args}: {self.log}", 60)
        except BaseException:
            self.stop()
            raise
        return self

    def wait_for_log(self, text):
        return wait_for(lambda: text in self.log and self.log, lambda: f"{text!r} in: {self.log}")

    def send(self, number):
        self.child.send_signal(number)

    def send_to_all(self, number):
        sweeper.signal_family(self.child.pid, number)

    def stop(self, number=signal.SIGTERM):
        if self.child.poll() is None:
            self.send(number)
            with suppress(subprocess.TimeoutExpired):
                self.child.wait(20)
        if self.child.poll() is None:
            sweeper.kill_family(self.child.pid)
        sweeper.forget(self.child.pid)
        return self.child.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()


class Server:
    """Stops its processes, the last first."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = []
        folder.mkdir(exist_ok=True)

    def spawn(self, *command, ready, **options):
        process = Process(command, self.folder / "output", **options).wait_until(ready)
        self.processes.append(process)
        return process

    def start(self):
        raise NotImplementedError

    def stop(self):
        while self.processes:
            self.processes.pop().stop()

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()

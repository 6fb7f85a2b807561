"""./run's way of installing, against locks that are really held, in a throw-away Debian."""

import fcntl
from contextlib import ExitStack

import pytest

from tests.support.debian import Debian
from tests.support.process import ROOT, Process

LOCKS = ["/var/lib/apt/lists/lock", "/var/lib/dpkg/lock-frontend", "/var/cache/apt/archives/lock"]


@pytest.fixture(scope="module")
def copy(module_folder):
    with Debian(module_folder / "debian", "bookworm-mail") as debian:
        debian.write("/apt.sh", (ROOT / "deb/apt.sh").read_text())
        yield debian


def hold(debian, name):
    file = debian.path(name).open("w")
    fcntl.lockf(file, fcntl.LOCK_EX)
    return file


def installing(name):
    return ["bash", "-euc", f"source /apt.sh; apt_install {name}"]


def test_it_waits_for_each_lock_in_turn(copy, folder):
    with ExitStack() as stack:
        held = [stack.enter_context(hold(copy, name)) for name in LOCKS]
        run = stack.enter_context(Process([*copy.prefix, *installing("hello")], folder / "log"))
        for name, file in zip(LOCKS, held, strict=True):
            run.wait_for_log(f"waiting for apt: Could not get lock {name}")
            file.close()
        assert run.child.wait(100) == 0 and "could not" not in run.log
    assert copy.call("hello") == "Hello, world!\n"


def test_it_gives_up_in_the_end_and_at_once_on_another_error(copy):
    with hold(copy, LOCKS[0]), hold(copy, LOCKS[1]):
        status, said = copy.attempt("env", "AWL_MILTER_APT_WAIT=1", *installing("hello"))
    assert status == 1 and "E: Could not get lock" in said and "could not install: hello" in said
    status, said = copy.attempt(*installing("./no-such.deb"))
    assert status == 1 and "waiting" not in said

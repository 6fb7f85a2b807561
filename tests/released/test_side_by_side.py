"""An earlier release really runs beside this one, or before it, on the same store."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from awl_milter.daemon.client import MilterClient
from awl_milter.settings.sockets import Endpoint
from tests.support.mail import fields
from tests.support.process import Process, call, free_port
from tests.support.releases import VERSION_1_0, VERSION_1_1, check_out, program
from tests.support.story import scanned

SENDERS = {"plain@example.com": None, "proven@example.com": "pass", "other@example.org": None}


@pytest.fixture(scope="module")
def releases(module_folder):
    found = {commit: program(check_out(commit, module_folder / commit)) for commit in (VERSION_1_0, VERSION_1_1)}
    assert [call(*command, "--version").split()[-1] for command in found.values()] == ["1.0.0", "1.1.0"]
    return found


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_beside_1_1_no_answered_message_is_lost(site, releases, any_store, model):
    site.configure(store={**any_store, "timeout": 20}, awl={"model": model, "origin": "trusted"}).start()
    old_ini = site.write("old.ini", site.ini.read_bytes().replace(b"%d@" % site.port, b"%d@" % (port := free_port())))
    old = Process([*releases[VERSION_1_1], "serve", "--config", old_ini], site.folder / "old.log")
    site.callback(old.wait_until(lambda: "is listening" in old.log).stop, signal.SIGKILL)

    def send(number):
        with closing(MilterClient(Endpoint.parse(f"inet:{(port, site.port)[number % 2]}@127.0.0.1"))) as client:
            for sender, auth in [*SENDERS.items()] * 15:
                assert (
                    "skipped" not in client.send(fields(None, sender, extra=[scanned(1, auth)])).added["X-AWL-Status"]
                )

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(send, range(8)))
    counts = [site.send(fields(None, sender, extra=[scanned(1, auth)]))["count"] for sender, auth in SENDERS.items()]
    assert counts == ["120"] * 3


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_a_block_of_1_0_reaches_every_recipient_but_one_with_a_later_welcome(site, releases, model):
    site.configure(store={"per_recipient": "yes"}, awl={"model": model})
    for command in (["block"], ["welcome", "--user", "cy@example.test"]):
        call(*releases[VERSION_1_0], *command, "--config", site.ini, "ann@example.com")
    assert "blocked for every recipient" in site.run("show", "--user", "bo@example.test", "ann@example.com").out
    site.start()
    scores = [float(site.send(fields(0), recipients=[f"{to}@example.test"])["score"]) for to in ("bo", "cy") * 3]
    assert [score >= 5 for score in scores] == [True, False] * 3

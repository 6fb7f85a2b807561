"""An earlier release really runs beside this one, or before it, on the same store."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from awl_milter.daemon.client import MilterClient
from awl_milter.settings.sockets import Endpoint
from tests.released.used_site import Letter, address, deliver
from tests.support.mail import as_bytes, fields
from tests.support.process import ROOT, Process, call, free_port
from tests.support.releases import VERSION_1_0, VERSION_1_1, VERSION_1_2, check_out, program
from tests.support.story import scanned

SENDERS = {"plain@example.com": None, "proven@example.com": "pass", "other@example.org": None}


@pytest.fixture(scope="module")
def releases(module_folder):
    commits = (VERSION_1_0, VERSION_1_1, VERSION_1_2)
    found = {commit: program(check_out(commit, module_folder / commit)) for commit in commits}
    assert [call(*command, "--version").split()[-1] for command in found.values()] == ["1.0.0", "1.1.0", "1.2.0"]
    return found


def start_beside(site, release, milter=""):
    """With the site's settings, and these lines in [milter]. Gives its process and its port."""
    text = site.ini.read_text().replace(f"{site.port}@", f"{(port := free_port())}@")
    old_ini = site.write("old.ini", text.replace("[milter]\n", f"[milter]\n{milter}\n").encode())
    old = Process([*release, "serve", "--config", old_ini], site.folder / "old.log")
    site.callback(old.wait_until(lambda: "is listening" in old.log).stop, signal.SIGKILL)
    return old, port


@pytest.mark.parametrize("model", ["awl", "reputation"])
@pytest.mark.parametrize("commit", [VERSION_1_1, VERSION_1_2], ids=["1.1", "1.2"])
def test_beside_a_release_no_answered_message_is_lost(site, releases, commit, any_store, model):
    site.configure(store={**any_store, "timeout": 20}, awl={"model": model, "origin": "trusted"}).start()
    _, port = start_beside(site, releases[commit])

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
def test_a_report_that_the_running_1_2_takes_acts_here_and_is_undone_here(site, releases, any_store, model):
    site.configure(store={**any_store, "timeout": 20}, awl={"model": model, "origin": "trusted"})
    # The first report makes the SQL table of records, which a running milter would notice only after a while.
    site.run("learn", "--by", address("di"), "--spam", input=Letter("first@other.example").saved())
    site.start()
    spool = site.folder / "reports"
    old, port = start_beside(site, releases[VERSION_1_2], f"report_spool = {spool}")

    def junked(letter, at):
        return b"X-AWL-Status: Yes" in deliver(at, letter)

    pest, shop = Letter("pest@example.com", 1, proven=True), Letter("shop@example.org", 7, to="cy")
    for kind, letter in (("spam", pest), ("ham", shop)):
        is_spam, by = kind == "spam", address(letter.to)
        assert junked(letter, site.port) != is_spam  # ours knows the sender before the report
        copy = deliver(port, letter)
        call(ROOT / "conf/dovecot/awl-milter-report", spool, kind, input=copy.decode(), env={"USER": by})
        old.wait_for_log(f"as={kind} from=<{letter.sender}> origin=198.51 outcome=new")
        assert [junked(letter, site.port), junked(letter._replace(to="zoe"), site.port)] == [is_spam, not is_spam]
        assert f"already reported as {kind}" in site.run("learn", "--by", by, f"--{kind}", input=copy).out
        assert "the report is withdrawn" in site.run("learn", "--by", by, "--undo", input=copy).out
        assert [junked(letter, site.port), junked(letter, port)] == [not is_spam] * 2


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_a_block_of_1_0_reaches_every_recipient_but_one_with_a_later_welcome(site, releases, model):
    site.configure(store={"per_recipient": "yes"}, awl={"model": model})
    for command in (["block"], ["welcome", "--user", "cy@example.test"]):
        call(*releases[VERSION_1_0], *command, "--config", site.ini, "ann@example.com")
    assert "blocked for every recipient" in site.run("show", "--user", "bo@example.test", "ann@example.com").out
    site.start()
    scores = [float(site.send(fields(0), recipients=[f"{to}@example.test"])["score"]) for to in ("bo", "cy") * 3]
    assert [score >= 5 for score in scores] == [True, False] * 3


def test_show_finds_the_history_of_a_message_that_1_1_delivered(site, releases):
    """The scanner reports DKIM only since the upgrade, so the history has gone to the proven sender."""
    site.configure(awl={"model": "reputation", "origin": "trusted"}).start()
    _, port = start_beside(site, releases[VERSION_1_1])
    with closing(MilterClient(Endpoint.parse(f"inet:{port}@127.0.0.1"))) as client:
        for _ in range(3):
            added = client.send(headers := fields(None, extra=[scanned(1)])).added
    site.send(fields(None, extra=[scanned(1, "pass")]))
    said = site.run("show", "-", input=as_bytes([*headers, *added.items()])).out
    assert "no history" not in said and "counted as 4 messages" in said and "taken to be proven" in said

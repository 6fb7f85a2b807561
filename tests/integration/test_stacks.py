"""The recipes in conf/stacks, on real servers that are set up as each stack sets them up."""

import pwd
import re
import signal

import pytest

from tests.support.debian import Debian
from tests.support.hook import move
from tests.support.layouts import Letter
from tests.support.process import ROOT, wait_for
from tests.support.site import Site
from tests.support.stacks import FLAGGED, STACKS, services
from tests.support.stock_scanners import DOUBTFUL

ACT = {"AWL_MILTER_ACTION_MODE": "act"}


@pytest.fixture(scope="module")
def debian(module_folder):
    with Debian(module_folder / "debian", "trixie-mail", [module_folder]) as debian:
        debian.call("usermod", "--non-unique", "--uid", pwd.getpwnam("postfix").pw_uid, "postfix")
        debian.apt("install", "--no-install-recommends", "curl")
        yield debian


@pytest.fixture(scope="module", params=[(name, version) for name in STACKS for version in ("2.3", "2.4")], ids="-".join)
def stack(request, module_folder):
    name, version = request.param
    debian = request.getfixturevalue("debian") if version == "2.4" else None
    with STACKS[name](module_folder / f"{name[:5]}{version}", version, debian) as stack:
        yield stack.start()


def report(stack, user, source, target, kind):
    """A move, which must teach both the milter and the stack's Bayes."""
    taught, trained = stack.serve.log.count("outcome="), stack.scanner.log.count(f"learned message as {kind}")
    with stack.dovecot.imap(user) as imap:
        move(imap, source, target)
    wait_for(lambda: stack.serve.log.count("outcome=") > taught, lambda: stack.serve.log + stack.dovecot.log, 10)
    wait_for(lambda: stack.scanner.log.count(f"learned message as {kind}") > trained, lambda: stack.scanner.log, 10)


def test_moves_teach_both_filters_and_move_later_mail_only_under_act(stack):
    def unwanted():
        return Letter(sender="offers@example.org", to=["cy"])

    def wanted():
        return Letter(FLAGGED, sender="friend@example.net", to=["di"])

    stack.start_serve()  # as shipped, it watches
    assert [stack.send(unwanted()), stack.send(wanted())] == ["INBOX", "Junk"]
    report(stack, "cy", "INBOX", "Junk", "spam")
    report(stack, "di", "Junk", "INBOX", "ham")
    assert [stack.send(unwanted()), stack.send(wanted())] == ["INBOX", "Junk"]
    stack.start_serve(**ACT)
    assert [stack.send(unwanted()), stack.send(wanted())] == ["Junk", "INBOX"]
    assert not re.search("Error|dropped", stack.dovecot.log)


def test_a_forged_score_goes_and_the_stacks_headers_stay(stack):
    stack.start_serve(**ACT)
    forged = [("X-Spam-Status", "No, score=-40.0"), ("X-Spam-Score", "-40.0"), ("X-AWL-Status", "No, score=-40.0")]
    folder = stack.send(letter := Letter(FLAGGED, extra=forged))
    message = stack.delivered(letter)[1]
    assert folder == "Junk" and "-40.0" not in str(message)
    assert float(re.search(r"prescore=(\S+)", message["X-AWL-Status"])[1]) > stack.threshold
    assert ["OPTIONS_ESCAPED" in result for result in message.get_all("X-Spamd-Result")] == [True]
    assert ("Authentication-Results" in message) == ("authentication-results" in stack.headers)


def test_users_keep_their_own_thresholds(stack):
    stack.start_serve(**ACT)
    assert stack.send(Letter(DOUBTFUL, sender="a@one.example", to=["strict"]), "192.0.2.1") == "Junk"
    assert stack.send(Letter(FLAGGED, sender="a@two.example", to=["lax"]), "203.0.113.1") == "INBOX"


def test_a_client_behind_nat_is_judged_as_an_outsider(stack):
    stack.start_serve(**ACT, AWL_MILTER_AWL_UNTRUSTED_NETWORKS="172.18.0.1")
    stack.send(letter := Letter(), "172.18.0.1")
    assert re.search(r"(?s)prescore=.*origin=172\.18", stack.delivered(letter)[1]["X-AWL-Status"])


def test_a_warm_start_from_doveadm_in_another_container(stack, tmp_path):
    with stack.dovecot.imap("lax") as imap:
        for folder, sender in {"INBOX": "kept", "Junk": "junked", "Trash": "deleted"}.items():
            imap.create(folder)
            headers = [("Received", "from out.example.com (out.example.com [198.51.100.7]) by mx.example.test")]
            headers.append(("X-Spam-Score", "1.0"))
            imap.append(folder, None, None, Letter(sender=f"{sender}@old.example", to=["lax"], extra=headers).raw)
    with Site(tmp_path).configure(awl={"model": "reputation"}) as site:
        fetched = stack.fetch_as_the_manual_says()
        said = site.run("learn", "--mailboxes", "-", input=fetched, env={"PATH": ""}).out
        assert "learned as kept mail" in said and "learned as their users' reports" in said
        senders = site.run("show", "@old.example").out
        assert "kept@old.example" in senders and "deleted@old.example" not in senders
        assert "junked@old.example" in site.run("list", "reports", "--by", "lax@example.test").out


def test_mail_and_moves_go_on_while_serve_is_down(stack):
    stack.start_serve()
    stack.serve.stop(signal.SIGKILL)
    assert stack.send(letter := Letter(FLAGGED)) == "Junk"
    with stack.dovecot.imap("bo") as imap:
        move(imap, "Junk", "INBOX")
    assert stack.delivered(letter)[0] == "INBOX"


@pytest.mark.parametrize("text", [b"", b"Subject: no doveadm\n\n", b"mailbox: INBOX\nhdr:\nSubject: no user\n\n"])
def test_a_warm_start_refuses_other_input(site, text):
    assert "doveadm -f pager fetch" in site.run("learn", "--mailboxes", "-", input=text, status=1).err


@pytest.mark.parametrize("name", STACKS)
def test_the_override_agrees_with_the_image_and_keeps_the_ports_private(name):
    override, image = services(name), (ROOT / "Containerfile").read_text()
    guard, serve = (override["services"][service] for service in ("awl-guard", "awl-milter"))
    assert (guard["command"], serve["command"]) == (["guard"], ["serve"])
    assert "awl-milter:" + re.search(r"(?m)^VOLUME \W*?(/[\w/-]+)", image)[1] in serve["volumes"]
    assert "8894" in image and "8895" in image and "awl-milter" in override["volumes"]
    for milter in (guard, serve):
        assert milter["image"] == "awl-milter" and milter["read_only"] and "ports" not in milter
        assert all(override["networks"][network]["internal"] for network in milter["networks"])
    postfix, dovecot = {"mailcow": ("postfix-mailcow", "dovecot-mailcow"), "mailu": ("smtp", "imap")}.get(
        name, ("mailserver", "mailserver")
    )
    for client, milter in ((postfix, guard), (postfix, serve), (dovecot, serve)):
        assert set(override["services"][client]["networks"]) & set(milter["networks"])

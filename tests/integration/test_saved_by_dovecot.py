"""Mail as a stock Dovecot stores and prints it."""

import re
import subprocess
from contextlib import ExitStack

import pytest

from tests.support.debian import Debian
from tests.support.mail import as_bytes, fields, mbox
from tests.support.stock import StockDovecot, StockDovecot24, append

USER = "bo@example.test"


@pytest.fixture
def dovecot(folder, request):
    version, form = request.param.split()
    with ExitStack() as stack:
        if version == "2.3":
            server = StockDovecot(folder / "dovecot")
            append(server.etc / "local.conf", f"mail_location = {form}:~/mail")
        else:
            debian = stack.enter_context(Debian(folder / "debian", "trixie-mail", [folder]))
            server = StockDovecot24(folder / "dovecot", debian)
            append(server.etc / "local.conf", f"mail_driver = {form}\nmail_path = ~/mail\nmail_inbox_path =")
        yield stack.enter_context(server)


def doveadm(dovecot, command, *arguments, input=b""):
    words = [*dovecot.prefix, "doveadm", "-c", dovecot.conf, *command.split(), "-u", USER, *arguments]
    done = subprocess.run(list(map(str, words)), input=input, capture_output=True, timeout=60, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def save(dovecot, *scores, folder="INBOX"):
    for score in scores:
        doveadm(dovecot, "save", "-m", folder, input=as_bytes(fields(score), "The\ntext:\nof it.\n"))


def scores(site, *arguments):
    return [row["score"] for row in site.replay(*arguments)]


@pytest.mark.parametrize("dovecot", ["2.3 mdbox", "2.3 sdbox", "2.4 mdbox"], indirect=True)
def test_the_command_that_is_advised_for_dbox_makes_mail_that_is_read(site, dovecot):
    doveadm(dovecot, "mailbox create", "Work/v1.2")
    save(dovecot, 1, 2)
    save(dovecot, 3, folder="Work/v1.2")
    stored = next(dovecot.homes.rglob("[mu].1"))
    older, newer = re.findall(r"doveadm backup -u USER ([^()]+)", site.run("replay", stored, status=1).err)
    advice = older if dovecot.version == "2.3" else newer
    copy = dovecot.homes / "copy"
    doveadm(dovecot, "backup", *advice.replace("FOLDER", str(copy)).split())
    assert sorted(scores(site, "--subfolders", copy)) == [1, 2, 3]


@pytest.mark.parametrize("dovecot", ["2.3 mbox"], indirect=True)
def test_an_mboxs_placeholder_is_not_mail(site, dovecot):
    doveadm(dovecot, "mailbox create", "Kept")
    save(dovecot, 1, folder="Kept")
    doveadm(dovecot, "expunge", "mailbox", "Kept", "all")
    box = dovecot.homes / "bo/mail/Kept"
    assert b"FOLDER INTERNAL DATA" in box.read_bytes()
    assert "there is no message to read" in site.run("learn", "--ham", box, status=1).err
    save(dovecot, 2, 3, folder="Kept")
    assert b"FOLDER INTERNAL DATA" in box.read_bytes()
    assert scores(site, box) == [2, 3]


def test_a_senders_imitation_of_the_placeholder_is_mail(site):
    imitation = [("Subject", "DON'T DELETE THIS MESSAGE -- FOLDER INTERNAL DATA"), ("X-IMAP", "1 1"), *fields(4)]
    assert scores(site, site.write("box", mbox(imitation))) == [4]


@pytest.mark.parametrize("dovecot", ["2.3 maildir"], indirect=True)
def test_one_fetched_message_is_read_and_several_are_refused(site, dovecot):
    save(dovecot, 1, 2, 3, 4)
    for wanted in ("text", "hdr", "mailbox uid text", "hdr body"):
        several = doveadm(dovecot, "fetch", wanted, "all")
        assert "several messages from doveadm fetch" in site.run("learn", "--spam", input=several, status=1).err
        assert scores(site, site.write("one", doveadm(dovecot, "fetch", wanted, "uid", "2"))) == [2]
    assert "several messages" in site.run("replay", site.write("all.eml", several), status=1).err
    assert site.entries() == {}

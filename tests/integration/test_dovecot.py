"""Stock Dovecot with the shipped hook, behind Postfix and serve. Each test has its own users and senders."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import closing

import pytest

from awl.history import Entry, EntrySlot
from awl.stores import open_store
from tests.support.hook import HookedSite, install_hook, move
from tests.support.mail import as_bytes, fields
from tests.support.process import BIN, ROOT, call, need, wait_for
from tests.support.stock import StockDovecot, append, edit

MODELS = ["awl", "reputation"]


@pytest.fixture(scope="module", params=["2.3", "2.4"])
def servers(request, module_folder):
    (folder := module_folder / request.param).mkdir()
    with HookedSite(folder, request.param) as hooked:
        assert hooked.start().dovecot.call("/usr/sbin/dovecot", "--version").startswith(request.param)
        yield hooked


@pytest.fixture
def hooked(servers, folder):
    """With an empty list and empty mailboxes, and serve not yet started."""
    servers.site.configure(store={"url": folder / "list"}, awl={"model": "awl"})
    for path in (*servers.dovecot.homes.iterdir(), servers.spool):
        shutil.rmtree(path, ignore_errors=True)
    before = len(servers.dovecot.log)
    yield servers
    servers.kill_serve()
    assert not re.findall(r".*(?:Error|Fatal|Panic).*", servers.dovecot.log[before:])


def put(imap, folder, *messages):
    imap.create(folder)
    for message in messages or [as_bytes(fields())]:
        assert imap.append(folder, None, None, message)[0] == "OK"


def move_teaches(hooked):
    assert hooked.deliver("ann@example.com", "bo", 1) == "INBOX"
    hooked.move("bo", "INBOX", "Junk")
    hooked.serve.wait_for_log("report: by=<bo@example.test> as=spam from=<ann@example.com> origin=198.51 outcome=new")
    assert [hooked.deliver("ann@example.com", user, 1) for user in ("bo", "cy")] == ["Junk", "INBOX"]


@pytest.mark.parametrize("model", MODELS)
def test_a_move_decides_where_the_next_message_goes(hooked, model):
    hooked.start_serve(awl={"model": model})
    move_teaches(hooked)
    hooked.move("bo", "Junk", "INBOX")
    hooked.learned()
    assert hooked.deliver("ann@example.com", "bo", 1) == "INBOX"

    assert hooked.deliver("shop@example.org", "di", 7) == "Junk"
    hooked.move("di", "Junk", "INBOX")
    hooked.learned()
    assert [hooked.deliver("shop@example.org", user, 7) for user in ("di", "cy")] == ["INBOX", "Junk"]


def test_a_list_larger_than_dovecots_address_space(hooked, folder):
    fill(hooked.site, 310)
    assert (folder / "list").stat().st_size > 300 << 20
    hooked.start_serve()
    move_teaches(hooked)


def fill(site, megabytes):
    """With senders whose addresses are long, which is quick."""
    path, number = site.config.store.url, 0
    with closing(open_store(site.config.store, create=True)) as store:
        while os.path.getsize(path) < megabytes << 20:
            with store.batch():
                for _ in range(500):
                    number += 1
                    slot = EntrySlot("GLOBAL", f"{number:07}{'x' * 230}@example.org", "192.0", "")
                    store.merge([Entry(slot, 1, 1.0)])


@pytest.mark.parametrize("model", MODELS)
def test_deleting_junk_is_not_ham(hooked, model):
    hooked.start_serve(awl={"model": model})
    for trash in ("Papierkorb", "INBOX.Trash", "Trash", "Archive"):
        assert hooked.deliver("pills@example.com", "bo", 7) == "Junk"
        hooked.move("bo", "Junk", trash)
        assert hooked.waiting() == []
    assert hooked.deliver("pills@example.com", "bo", 7) == "Junk"
    assert "report:" not in hooked.serve.log


def test_what_counts_as_a_report(hooked):
    with hooked.dovecot.imap("bo") as imap:
        for junk in ("Junk", "Spam", "INBOX.Junk", "spam"):
            put(imap, junk)
            move(imap, junk, "inbox")
            move(imap, "INBOX", junk)
            move(imap, junk, "Trash")
        expected = ["spam.bo@example.test", "ham.bo@example.test", "spam.bo@example.test"] * 4
        assert hooked.waiting() == expected
        for other in ("INBOX", "Sent", "Junkyard", "Junk.Old"):
            put(imap, other)
        move(imap, "Trash", "INBOX")
        assert hooked.waiting() == expected
        put(imap, "Junk")
        move(imap, "Junk", "Spam")
        assert hooked.waiting() == [*expected, "spam.bo@example.test"]


def test_a_large_message_is_moved_and_only_its_start_waits(hooked):
    with hooked.dovecot.imap("bo") as imap:
        put(imap, "Junk", as_bytes(fields(), "Buy now.\n" * 500_000))
        assert imap.select("Junk") == ("OK", [b"1"])
    assert [path.stat().st_size < 132_000 for path in hooked.spool.iterdir()] == [True]
    hooked.start_serve()
    hooked.serve.wait_for_log("outcome=new")


@pytest.mark.parametrize("model", MODELS)
def test_a_kill_between_the_move_and_the_learning_loses_nothing(hooked, model):
    hooked.start_serve(awl={"model": model})
    assert hooked.deliver("ann@example.com", "bo", 1) == hooked.deliver("ann@example.com", "cy", 1) == "INBOX"
    hooked.serve.send(signal.SIGSTOP)
    hooked.move("bo", "INBOX", "Junk")
    hooked.kill_serve()
    hooked.move("cy", "INBOX", "Junk")
    hooked.move("cy", "Junk", "INBOX")
    assert len(hooked.waiting()) == 3
    hooked.start_serve()
    hooked.learned()
    assert [hooked.deliver("ann@example.com", user, 1) for user in ("bo", "cy")] == ["Junk", "INBOX"]


def test_a_user_who_reports_500_messages_counts_once(hooked):
    inbox = hooked.dovecot.homes / "bo/Maildir/new"
    hooked.start_serve()
    hooked.deliver("ann@example.com", "bo", 1)
    for number in range(499):
        (inbox / f"{number}.test").write_bytes(as_bytes(fields()))
    hooked.move("bo", "INBOX", "Junk")
    wait_for(lambda: hooked.serve.log.count("outcome=new") == 500, lambda: hooked.serve.log[-1000:])
    assert [hooked.deliver("ann@example.com", user, 1) for user in ("bo", "cy")] == ["Junk", "INBOX"]


def test_a_login_on_the_machine_cannot_hand_in_a_report(hooked):
    """Not even as the owner of the mail, which with system users is each of them."""
    with hooked.dovecot.imap("bo") as imap:
        put(imap, "Junk")
    (socket,) = hooked.dovecot.folder.glob("run/**/awl-milter-report")
    assert socket.is_socket()
    for path in (socket, hooked.spool):
        done = subprocess.run(["test", "-w", path, "-o", "-r", path], user="nobody", group="nogroup", extra_groups=[])
        assert done.returncode == 1


def test_a_sites_own_rule_on_dovecot_23_goes_on_working(folder, stack):
    dovecot = StockDovecot(folder / "dovecot")
    (own := folder / "own").mkdir()
    shutil.chown(own, "nobody")
    (own / "own.sieve").write_text('require ["vnd.dovecot.execute"];\nexecute "note";\n')
    (own / "note").write_text(f"#!/bin/sh\necho noted >{own}/noted\n")
    (own / "note").chmod(0o755)
    rule = f"""
protocol imap {{
  mail_plugins = $mail_plugins imap_sieve
}}
plugin {{
  sieve_plugins = sieve_imapsieve sieve_extprograms
  sieve_global_extensions = +vnd.dovecot.execute
  sieve_execute_bin_dir = {own}
  imapsieve_mailbox1_name = Junk
  imapsieve_mailbox1_before = file:{own}/own.sieve
}}"""
    append(dovecot.etc / "conf.d/90-sieve.conf", rule)
    changes = {
        "imapsieve_mailbox1": "imapsieve_mailbox2",
        "+vnd.dovecot.pipe": "+vnd.dovecot.execute +vnd.dovecot.pipe",
    }
    install_hook(dovecot, folder / "state/reports", changes)
    with stack.enter_context(dovecot).imap("bo") as imap:
        put(imap, "Junk")
    assert (own / "noted").exists() and len(os.listdir(folder / "state/reports")) == 1, dovecot.log


def test_the_released_hook_learns_within_dovecots_address_space(site):
    dovecot, scripts, sudoers = (
        StockDovecot(site.folder / "dovecot"),
        site.folder / "scripts",
        site.folder / "sudoers.d",
    )
    shutil.copytree(ROOT / "tests/released/8357fd6/dovecot", scripts)
    # Root stands for the service's user, since others may not be able to reach this Python.
    command = {"/usr/local/bin/awl-milter learn": f"{BIN}/awl-milter learn --config {site.ini}"}
    edit(scripts / "awl-milter-learn", {"-u awl-milter": "-u root", **command})
    edit(scripts / "awl-milter.sudoers", {"vmail ALL = (awl-milter)": "nobody ALL = (root)", **command})
    edit(scripts / "90-awl-milter.conf", {"/etc/dovecot/awl-milter": scripts})
    shutil.copy(scripts / "90-awl-milter.conf", dovecot.etc / "conf.d")
    sudoers.mkdir()
    call("install", "-m", "440", scripts / "awl-milter.sudoers", sudoers / "awl-milter")
    dovecot.call("sievec", "-c", dovecot.conf, scripts)
    # Only this Dovecot sees that rule.
    need("sudo")
    dovecot.prefix = [need("unshare"), "-m", "sh", "-ec", 'mount --bind "$0" /etc/sudoers.d; exec "$@"', sudoers]
    fill(site, 150)
    with dovecot, dovecot.imap("bo") as imap:
        put(imap, "INBOX")
        for source, target, total in (("INBOX", "Junk", 100), ("Junk", "INBOX", -100)):
            move(imap, source, target)
            found = site.store().find(EntrySlot("GLOBAL", "ann@example.com", "198.51", ""))
            assert [(entry.messages, entry.total) for entry in found] == [(1, total)], dovecot.log

"""learn --mailboxes and replay --mailboxes, on stock Dovecot. Its tools are found on PATH."""

import os
import shlex
import signal
import subprocess
import time
from contextlib import closing
from email.utils import formatdate

import pytest

from awl.models.reports.log import Log
from awl.stores import open_store
from tests.support.hook import HookedSite, mark
from tests.support.mail import as_bytes, fields
from tests.support.process import BIN, call, wait_for
from tests.support.stock import append

BO, CY = "bo@example.test", "cy@example.test"


@pytest.fixture(scope="module", params=["2.3", "2.4"])
def servers(request, module_folder):
    (folder := module_folder / request.param).mkdir()
    with HookedSite(folder, request.param) as hooked:
        dovecot = hooked.start().dovecot
        mark(dovecot, "Sent", "Ausgang")
        (tools := folder / "bin").mkdir()
        for tool in ("doveadm", "doveconf", "dovecot"):
            path = f"/usr/{'sbin' if tool == 'dovecot' else 'bin'}/{tool}"
            command = shlex.join(map(str, [*dovecot.prefix, "env", f"CONFIG_FILE={dovecot.conf}", path]))
            (tools / tool).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
            (tools / tool).chmod(0o755)
        hooked.env = {"PATH": f"{tools}:{os.environ['PATH']}"}
        yield hooked


@pytest.fixture
def hooked(servers, folder):
    servers.site.configure(store={"url": folder / "list"}, awl={"model": "reputation"})
    servers.remove_mail()
    yield servers
    servers.kill_serve()


def old(sender, score=None, days=30, extra=()):
    return as_bytes(fields(score, sender, extra=extra, date=formatdate(time.time() - days * 86400)))


def put(hooked, user, folder, *messages):
    with hooked.dovecot.imap(user) as imap:
        imap.create(folder)
        for message in messages:
            assert imap.append(folder, None, None, message)[0] == "OK"


def learn(hooked, *arguments, status=0):
    return hooked.site.run("learn", "--mailboxes", *arguments, env=hooked.env, status=status)


def records(hooked):
    with closing(open_store(hooked.site.config.store)) as store:
        return {record.key: record for record in store.records() if not record.key.owner.startswith("!stats")}


def reports(hooked):
    with closing(open_store(hooked.site.config.store)) as store:
        return sorted((row.by, row.address) for row in Log(store, hooked.site.config.policy).rows())


def mail_files(hooked):
    paths = (path for path in hooked.dovecot.homes.rglob("*") if path.parent.name in ("cur", "new"))
    return {path: path.read_bytes() for path in paths}


def test_each_folder_teaches_what_it_should_and_no_mail_changes(hooked):
    imitation = old("ann@example.com").replace(b"To:", b"\f\nmailbox: Junk\nuid: 9\nhdr:\nTo:")
    put(hooked, "bo", "INBOX", old("ann@example.com"), old("gone@example.com", days=200), imitation)
    put(hooked, "bo", "Work.Old", old("ann@example.com"))
    for number, folder in enumerate(("Junk", "Junk.Old", "Spam", "Werbung", "A.B.C.Reklame.Old")):
        put(hooked, "bo", folder, old(f"pest{number}@example.org", 2))
    put(hooked, "bo", "Junk", old("ann@example.com", 9), old("ann@example.com", extra=[("X-Spam", "Yes")]))
    for folder in ("Trash", "Trash.Reklame", "Papierkorb", "Tonne", "Drafts", "Sent", '"Sent Items"', "Ausgang"):
        put(hooked, "bo", folder, old("neither@example.net", 1))
    put(hooked, "di", "Junk", old("shared@example.net", 1))
    hooked.share("di", "bo", "Junk")
    before = mail_files(hooked)

    trial = hooked.site.run("replay", "--mailboxes", BO, env=hooked.env).out
    assert "before: 5 (0 false positives, 5 false negatives)" in trial
    assert not os.path.exists(hooked.site.config.store.url)
    said = learn(hooked, BO, CY).out
    assert (
        "Read 10 messages of 2 users" in said and "3 learned as kept" in said and "2 in Junk, learned as spam" in said
    )
    assert mail_files(hooked) == before
    assert reports(hooked) == [(BO, f"pest{number}@example.org") for number in range(5)]

    hooked.start_serve()
    assert [hooked.deliver("pest0@example.org", user, 1) for user in ("bo", "cy")] == ["Junk", "INBOX"]
    assert hooked.deliver("ann@example.com", "bo", 4.5) == "INBOX"


def test_nothing_counts_twice(hooked):
    hooked.start_serve()
    assert hooked.deliver("pest@example.org", "bo", 1) == "INBOX"
    hooked.move("bo", "INBOX", "Junk")
    hooked.learned()
    assert hooked.deliver("pest@example.org", "bo", 1) == "Junk"
    assert [hooked.deliver("ann@example.com", "bo", score) for score in (1, 20)] == ["INBOX", "Junk"]
    assert hooked.deliver("eve@example.com", "bo", 1) == "INBOX"
    hooked.kill_serve()
    with closing(open_store(hooked.site.config.store)) as store:
        assert store.discard([record for record in store.records() if record.key.name.startswith("seen:")])
    live = records(hooked)
    assert "5 learned before" in learn(hooked, BO).out
    assert records(hooked) == live

    put(hooked, "bo", "INBOX", old("ann@example.com", 1), old("ann@example.com"))
    put(hooked, "bo", "Junk", old("a@example.org", 1), old("b@example.org", 9))
    learn(hooked, BO)
    hooked.site.run("expire", "--days", 183)
    once = records(hooked)
    assert "9 learned before" in learn(hooked, BO).out
    assert records(hooked) == once != live


def test_an_interrupted_run_goes_on(hooked, folder):
    (inbox := hooked.dovecot.homes / "bo/Maildir/new").mkdir(parents=True, exist_ok=True)
    for name in ("cur", "tmp"):
        inbox.with_name(name).mkdir(exist_ok=True)
    for number in range(2000):
        (inbox / str(number)).write_bytes(old(f"user{number % 50}@example.com", days=0))
    call("chown", "-R", "nobody:nogroup", hooked.dovecot.homes)
    command = [BIN / "awl-milter", "learn", "--config", hooked.site.ini, "--mailboxes", BO]
    hooked.site.run("block", "somebody@example.org")
    empty = records(hooked)
    with subprocess.Popen(command, env={**os.environ, **hooked.env}) as first:
        wait_for(lambda: records(hooked) != empty, lambda: "nothing was learned")
        first.terminate()
    assert first.returncode == -signal.SIGTERM
    said = learn(hooked, BO).out
    assert "learned before" in said and "learned as kept" in said
    found = records(hooked)
    assert [round(record.weight) for key, record in found.items() if key.name == "mail:all"] == [2000]
    assert {round(record.total) for key, record in found.items() if key.name.startswith("readers:")} == {40}


def test_all_users_are_those_that_dovecot_lists(hooked, folder):
    assert "name them after --mailboxes" in learn(hooked, status=1).err
    put(hooked, "bo", "INBOX", old("ann@example.com"))
    put(hooked, "cy", "INBOX", old("ann@example.com"))
    homes, users, conf = hooked.dovecot.homes, hooked.folder / "users", hooked.dovecot.etc / "local.conf"
    users.write_text("".join(f"{user}::65534:65534::{homes}/{user[:2]}\n" for user in (BO, CY)))
    static = conf.read_text()
    start = static.index("userdb")
    conf.write_text(static[:start] + static[static.index("\n}", start) + 2 :])
    listed = (
        "userdb {\ndriver = passwd-file\nargs" if hooked.version == "2.3" else "userdb passwd-file {\npasswd_file_path"
    )
    append(conf, f"{listed} = {users}\n}}")
    try:
        hooked.dovecot.call("doveadm", "-c", hooked.dovecot.conf, "reload")
        doveadm = [hooked.folder / "bin/doveadm", "user", "*"]
        wait_for(lambda: CY.encode() in subprocess.run(doveadm, capture_output=True).stdout, lambda: hooked.dovecot.log)
        assert "Read 2 messages of 2 users" in learn(hooked).out
        done = learn(hooked, "nemo@example.test", BO, status=1)
        assert "nemo@example.test" in done.err and "1 learned before" in done.out
    finally:
        conf.write_text(static)
        hooked.dovecot.call("doveadm", "-c", hooked.dovecot.conf, "reload")

"""Stock Dovecot with the shipped hook, behind Postfix and serve. Each test has its own users and senders."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import closing
from email.utils import formatdate
from itertools import pairwise

import pytest

from awl.history import Entry, EntrySlot
from awl.models.reports.row import person
from awl.stores import open_store
from tests.support.hook import HookedSite, fetch, install_hook, install_posting_hook, move, move_by_append
from tests.support.mail import as_bytes, fields
from tests.support.process import BIN, ROOT, call, free_port, need, wait_for
from tests.support.stock import StockDovecot, append, edit

MODELS = ["awl", "reputation"]
WAYS = [move, move_by_append]
TRASH = ("Trash", "INBOX.Trash", "Papierkorb", '"&AMk-l&AOk-ments supprim&AOk-s"', "Eimer", "Tonne")
FRENCH = '"Courrier ind&AOk-sirable"'
DEEPER = (".Old", ".a.b.c.d.e.f")
IN_2019 = "Tue, 05 Mar 2019 10:00:00 +0000"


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
    servers.remove_mail()
    before = len(servers.dovecot.log)
    yield servers
    servers.kill_serve()
    errors = re.findall(r".*(?:Error|Fatal|Panic).*", servers.dovecot.log[before:])
    assert not errors, "\n".join(errors)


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
@pytest.mark.parametrize("how", WAYS)
def test_taking_a_message_out_of_junk_withdraws_the_report(hooked, model, how):
    hooked.start_serve(awl={"model": model})
    for number, target in enumerate(("Archive", "INBOX.Work", "INBOX")):
        sender, user = f"ann{number}@example.com", f"user{number}"
        assert hooked.deliver(sender, user, 1) == "INBOX"
        hooked.move(user, "INBOX", "Junk", how)
        assert hooked.outcomes(2 * number + 1)[2 * number :] == ["new"]
        hooked.move(user, "Junk", target, how)
        assert hooked.outcomes(2 * number + 2)[2 * number :] == ["new", "withdrawn"]
        assert hooked.deliver(sender, user, 1) == "INBOX"


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("how", WAYS)
def test_deleting_junk_is_not_ham(hooked, model, how):
    hooked.start_serve(awl={"model": model})
    for target in (*TRASH, "Trash.Old"):
        assert hooked.deliver("pills@example.com", "bo", 7) == "Junk"
        hooked.move("bo", "Junk", target, how)
    assert hooked.deliver("ann@example.com", "cy", 1) == "INBOX"
    hooked.move("cy", "INBOX", "Junk", how)  # any earlier report is logged before this one
    hooked.serve.wait_for_log("by=<cy@example.test>")
    assert hooked.outcomes(1) == ["new"]
    assert hooked.deliver("pills@example.com", "bo", 7) == "Junk"


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("how", WAYS)
def test_filing_junk_into_invoices_delivers_that_sender_to_that_user_alone(hooked, model, how):
    hooked.start_serve(awl={"model": model})
    users = ("bo", "cy", "di")  # enough to agree, were these ordinary reports
    for count, user in enumerate(users, 1):
        assert hooked.deliver("shop@example.org", user, 7) == "Junk"
        hooked.move(user, "Junk", "Invoices", how)
        assert hooked.outcomes(count) == ["new"] * count
        assert f"by=<{user}@example.test> as=filed from=<shop@example.org>" in hooked.serve.log
    assert [hooked.deliver("shop@example.org", user, 7) for user in (*users, "ed")] == [*["INBOX"] * 3, "Junk"]
    assert hooked.deliver("shop@example.org", "ed", 5.5) == "Junk"


@pytest.mark.parametrize("how", WAYS)
def test_deleting_a_reported_message_leaves_the_report(hooked, how):
    hooked.start_serve(awl={"model": "reputation"})
    assert hooked.deliver("ann@example.com", "bo", 1) == "INBOX"
    hooked.move("bo", "INBOX", "Junk", how)
    hooked.move("bo", "Junk", "Trash", how)
    with hooked.dovecot.imap("bo") as imap:
        assert imap.select("Trash")[0] == imap.store("1:*", "+FLAGS", "\\Deleted")[0] == imap.expunge()[0] == "OK"
    assert hooked.outcomes(1) == ["new"]
    assert hooked.deliver("ann@example.com", "bo", 1) == "Junk"


@pytest.mark.parametrize("model", MODELS)
def test_copying_in_old_mail_makes_no_reports(hooked, model):
    hooked.start_serve(awl={"model": model})
    old = as_bytes(fields(date=IN_2019))
    with hooked.dovecot.imap("bo") as imap:
        for folder in ("Junk", "INBOX", "Archive"):
            put(imap, folder, old)
        assert hooked.outcomes(0) == []
        move(imap, "Archive", "Junk")
        move(imap, "Junk", "INBOX")
    assert hooked.outcomes(3) == ["absent"] * 3
    assert [hooked.deliver("ann@example.com", "bo", score) for score in (1, 9)] == ["INBOX", "Junk"]


@pytest.mark.parametrize("model", MODELS)
def test_a_migration_of_judged_mail_makes_no_reports(hooked, model):
    hooked.start_serve(awl={"model": model})
    senders = {"INBOX": ("ann@example.com", 1), "Junk": ("pills@example.org", 7)}
    with hooked.dovecot.imap("bo") as old, hooked.dovecot.imap("cy") as new:
        for folder, (sender, score) in senders.items():
            assert hooked.deliver(sender, "bo", score) == folder
            (raw,) = fetch(old, folder)
            put(new, folder, raw)
            # Years ago, the user may have moved it.
            dated = re.sub(rb"\w{3}, +\d+ \w{3} \d{4} [\d:]{8} [-+]\d{4}", IN_2019.encode(), raw)
            put(new, "Junk" if folder == "INBOX" else "INBOX", dated)
            put(new, "Archive", raw if folder == "INBOX" else dated)
    assert hooked.outcomes(6) == ["absent"] * 6
    assert [hooked.deliver(sender, "cy", score) for sender, score in senders.values()] == list(senders)


def test_what_counts_as_a_report(hooked):
    with hooked.dovecot.imap("bo") as imap:
        names = ("Junk", "Spam", "INBOX.Junk", "spam", "Public.SPAM", "Werbung", FRENCH, "Reklame")
        for junk in names:
            put(imap, junk)
            for source, target in pairwise([junk, "inbox", junk, "Archive", junk, "Trash"]):
                move(imap, source, target)
        expected = [f"{kind}.bo@example.test" for kind in ("ham", "spam", "out", "spam")] * len(names)
        assert hooked.waiting() == expected
        for other in ("INBOX", "Sent", "Junkyard", "Projects.Spam", "Junk"):
            put(imap, other)
        move(imap, "Trash", "INBOX")
        move(imap, "Junk", "Reklame")
        for other in ("Junkyard", "Projects.Spam"):
            move(imap, "INBOX", other)
            move(imap, other, "INBOX")
        assert hooked.waiting() == expected


def kinds(hooked, imap, *folders):
    """What the hook makes of each move, as a new message goes through these folders. "" is nothing."""
    put(imap, folders[0])
    found = []
    for source, target in pairwise(folders):
        before = len(hooked.waiting())
        move(imap, source, target)
        found.append(" ".join(name.partition(".")[0] for name in hooked.waiting()[before:]))
    assert imap.select(folders[-1])[0] == imap.store("1:*", "+FLAGS", "\\Deleted")[0] == imap.expunge()[0] == "OK"
    return found


@pytest.fixture(scope="module", params=["2.3-dot", "2.3-slash", "2.4-dot", "2.4-slash"])
def nested(request, module_folder):
    """With each separator in folders' names. serve never runs, so all reports wait."""
    version, name = request.param.split("-")
    (folder := module_folder / request.param).mkdir()
    with HookedSite(folder, version, {"dot": ".", "slash": "/"}[name]) as hooked:
        yield hooked.start()
        assert not re.findall(r".*(?:Error|Fatal|Panic|Warning: sieve).*", hooked.dovecot.log)


def test_a_folder_below_junk_is_junk(nested):
    nested.share("sales", "bo", "INBOX", *(f"{junk}{rest}" for junk in ("Junk", "Werbung") for rest in ("", *DEEPER)))
    junks = ("Junk", "SPAM", "INBOX.Junk", "Public.Spam", "Public.Desk.Spam", "Reklame", "A.B.C.Reklame")
    with nested.dovecot.imap("bo") as imap:
        for junk in (*junks, "Team.sales.Junk", "Team.sales.Werbung"):
            top, near, far = (f"{junk}{rest}".replace(".", nested.separator) for rest in ("", *DEEPER))
            imap.create(top)
            found = kinds(nested, imap, "INBOX", far, top, near, far, "INBOX", near, "Archive")
            assert found == ["spam", "", "", "", "ham", "spam", "out"], junk
        before = len(nested.waiting())
        put(imap, f"Junk{nested.separator}Old", as_bytes(fields(extra=[("X-AWL-Status", "No, score=1.0")])))
        assert nested.waiting()[before:] == ["in-junk.bo@example.test"]
        move(imap, f"Junk{nested.separator}Old", "Done")


def test_a_folder_below_the_trash_is_trash(nested):
    nested.share("sales", "bo", "INBOX", "Eimer.Junk", "Eimer.Junk.Old")
    names = ("Trash.Old.2025", "Trash.Junk", "Trash.Reklame", "INBOX.Trash.Junk", "Tonne.Old", "Tonne.Junk.Old")
    with nested.dovecot.imap("bo") as imap:
        imap.create("Tonne")
        for name in (*names, "Team.sales.Eimer.Junk", "Team.sales.Eimer.Junk.Old"):
            trash = name.replace(".", nested.separator)
            assert kinds(nested, imap, "Junk", trash, "INBOX", trash, "Junk") == ["", "", "", "spam"], name


def test_folders_that_only_look_like_those_are_ordinary(nested):
    nested.share("bin", "bo", "INBOX", "Done")
    nested.share("spam", "bo", "INBOX", "Done")
    names = ("Junkyard", "Junkyard.Old", "Projects.Spam", "Projects.Spam.Old", "INBOX.Projects.Spam", "Projects.Trash")
    with nested.dovecot.imap("bo") as imap:
        for name in (*names, "Binders.Old", "Team.bin.Done", "Team.spam.Done"):
            other = name.replace(".", nested.separator)
            assert kinds(nested, imap, "INBOX", other, "INBOX", "Junk", other) == ["", "", "spam", "out"], name


@pytest.mark.parametrize("junk", ["Junk", "Werbung", FRENCH])
@pytest.mark.parametrize("how", WAYS)
def test_a_report_in_a_shared_mailbox_decides_that_mailboxs_mail(hooked, junk, how):
    hooked.start_serve(awl={"model": "reputation"})
    hooked.share("sales", "bo", "INBOX", junk, "Eimer", "Done")
    there = '"Team.sales.{}"'.format(junk.strip('"'))
    assert hooked.deliver("ann@example.com", "sales", 1) == "INBOX"
    hooked.move("bo", "Team.sales", there, how)
    hooked.move("bo", there, "Team.sales.Done", how)
    hooked.move("bo", "Team.sales.Done", there, how)
    hooked.move("bo", there, "Team.sales.Eimer", how)
    assert hooked.outcomes(3) == ["new", "withdrawn", "new"]
    assert [hooked.deliver("ann@example.com", user, 1) for user in ("sales", "cy")] == ["Junk", "INBOX"]


@pytest.mark.parametrize("how", WAYS)
def test_a_move_to_a_shared_inbox_is_ham(hooked, how):
    hooked.start_serve(awl={"model": "reputation"})
    hooked.share("sales", "bo", "INBOX", "Junk")
    assert hooked.deliver("shop@example.org", "sales", 7) == "Junk"
    hooked.move("bo", "Team.sales.Junk", "Team.sales", how)
    assert hooked.outcomes(1) == ["new"]
    assert [hooked.deliver("shop@example.org", user, 7) for user in ("sales", "cy")] == ["INBOX", "Junk"]


@pytest.mark.parametrize("how", WAYS)
def test_a_report_decides_mail_to_the_alias_at_which_it_arrived(hooked, how):
    hooked.start_serve(awl={"model": "reputation"})
    assert hooked.deliver("ann@example.com", "bo", 1, to="info") == "INBOX"
    hooked.move("bo", "INBOX", "Junk", how)
    assert hooked.outcomes(1) == ["new"]
    assert hooked.deliver("ann@example.com", "bo", 1, to="info") == "Junk"
    assert hooked.deliver("ann@example.com", "cy", 1) == "INBOX"
    hooked.move("bo", "Junk", "Archive", how)
    assert sorted(hooked.outcomes(3)) == ["new", "new", "withdrawn"]  # the one that we junked is filed
    assert hooked.deliver("ann@example.com", "bo", 1, to="info") == "INBOX"


@pytest.mark.parametrize("way_in", ["Junk", "Drafts"])
def test_a_made_up_or_edited_message_steers_nobody_elses_mail(hooked, way_in):
    hooked.start_serve(awl={"model": "reputation"})
    assert hooked.deliver("ann@example.com", "bo", 1, to="info") == "INBOX"
    with hooked.dovecot.imap("bo") as imap:
        (real,) = fetch(imap, "INBOX")
        readdressed = re.sub(rb"(info|bo)@example.test", b"cy@example.test", real)
        (masked,) = re.findall(rb"\b[0-9a-f]{16}\.([0-9a-f]{12})\.", real)  # the recipient in the seal
        info, cy = (int(person(f"{name}@example.test"), 16) for name in ("info", "cy"))
        readdressed = readdressed.replace(masked, b"%012x" % (int(masked, 16) ^ info ^ cy))
        claims = [("Delivered-To", "cy@example.test"), ("X-Original-To", "cy@example.test")]
        status = ("X-AWL-Status", "No, score=1.0 required=5.0 origin=198.51")
        made_up = as_bytes(fields(extra=[*claims, status], date=formatdate()))
        put(imap, way_in, readdressed, made_up, real.replace(b"ann@example.com", b"boss@example.com"))
        if way_in != "Junk":
            move(imap, way_in, "Junk")
    assert hooked.outcomes(3 if way_in == "Junk" else 6)[-3:] == ["new"] * 3
    assert hooked.deliver("ann@example.com", "cy", 1) == "INBOX"
    assert hooked.deliver("boss@example.com", "bo", 1, to="info") == "INBOX"
    assert hooked.deliver("ann@example.com", "bo", 1) == "Junk"


def test_a_large_message_is_moved_and_only_its_start_waits(hooked):
    with hooked.dovecot.imap("bo") as imap:
        put(imap, "INBOX", as_bytes(fields(date=formatdate()), "Buy now.\n" * 500_000))
        move(imap, "INBOX", "Junk")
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
        (inbox / f"{number}.test").write_bytes(as_bytes(fields(date=formatdate())))
    hooked.move("bo", "INBOX", "Junk")
    wait_for(lambda: hooked.serve.log.count("outcome=new") == 500, lambda: hooked.serve.log[-1000:])
    assert [hooked.deliver("ann@example.com", user, 1) for user in ("bo", "cy")] == ["Junk", "INBOX"]


def test_a_login_on_the_machine_cannot_hand_in_a_report(hooked):
    """Not even as the owner of the mail, which with system users is each of them."""
    with hooked.dovecot.imap("bo") as imap:
        put(imap, "INBOX")
        move(imap, "INBOX", "Junk")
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
        put(imap, "INBOX")
        move(imap, "INBOX", "Junk")
    assert (own / "noted").exists() and len(os.listdir(folder / "state/reports")) == 1, dovecot.log


def test_a_move_is_reported_over_http_and_stands_while_serve_is_down(site, stack):
    dovecot, port, token = StockDovecot(site.folder / "dovecot"), free_port(), "5ecret-0123456789abcdef"
    scripts, conf = dovecot.etc / "awl-milter", dovecot.etc / "conf.d/95-awl-milter.conf"
    install_hook(
        dovecot, site.folder / "unused/reports", {"sieve_pipe_socket_dir = .": f"sieve_pipe_bin_dir = {scripts}"}
    )
    conf.write_text(conf.read_text().partition("service awl-milter-report")[0])
    install_posting_hook(scripts, port, token)
    (token_file := site.folder / "token").write_text(token)
    milter = {"report_spool": site.folder / "reports", "report_listen": port, "report_token_file": token_file}
    serve = stack.enter_context(site.configure(milter=milter).start())
    with dovecot, dovecot.imap("bo") as imap:
        put(imap, "INBOX", as_bytes(fields()) + b"long\r\n" * 400_000)
        move(imap, "INBOX", "Junk")
        serve.wait_for_log("report: by=<bo@example.test> as=spam from=<ann@example.com> origin=198.51 outcome=new")
        assert "Error" not in dovecot.log
        serve.stop()
        move(imap, "Junk", "INBOX")
        assert len(fetch(imap, "INBOX")) == 1
        wait_for(lambda: "a report is dropped: cannot connect" in dovecot.log, lambda: dovecot.log, 5)
        assert token not in dovecot.log + serve.log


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

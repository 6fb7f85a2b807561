"""setup on each layout's stock servers while they run, down to the folder where mail lands."""

import signal

import pytest

from tests.support.hook import move
from tests.support.layouts import LAYOUTS, OWN_SIEVE, Letter
from tests.support.process import wait_for
from tests.support.setup import flowed, snapshot
from tests.support.stock_scanners import BLOCKED, SPAMMY

FORGED = [("X-Spam-Status", "No, score=-20.0 required=5.0"), ("X-AWL-Status", "No, score=-20")]
PROGRAM = 'application/octet-stream; name="setup.exe"'
OTHER_RULE = 'require ["fileinto", "mailbox"];\nif header :is "Subject" "Invoice" { fileinto :create "Bills"; stop; }\n'


def usual_mail(layout):
    letters = [Letter(), Letter(SPAMMY), Letter(SPAMMY, extra=FORGED), Letter(sender=BLOCKED)]
    return [layout.send(letter) for letter in (*letters, Letter.with_attachment(PROGRAM, "Not really."))]


@pytest.mark.parametrize("name", ["rspamd", "spamass-milter", "amavis", "spamc"])
def test_apply_rescues_and_learns_and_undo_leaves_no_trace(folder, name):
    with LAYOUTS[name](folder / "site") as layout:
        layout.start()
        site, scanner = layout.site, layout.spamd if name == "spamass-milter" else layout.scanner
        site.settings.pop("awl")
        site.configure()
        layout.guard, layout.serve = site.start("guard"), site.start()
        # Two sites file spam by their own rule, and two have only a rule for something else.
        files_itself = name in ("spamass-milter", "amavis")
        layout.dovecot.file_by(OWN_SIEVE if files_itself else OTHER_RULE)
        before = usual_mail(layout)
        assert before == ["INBOX", *["Junk" if files_itself else "INBOX"] * 3, "550"]

        option = {"rspamd": "--rspamd-config", "amavis": "--amavis-config"}.get(name, "--spamassassin-config")
        command = ["setup", "--postfix-config", layout.postfix.etc, "--dovecot-config", layout.dovecot.etc]
        command += [option, scanner.etc, *(["--scanner", name] if name == "spamass-milter" else [])]
        places = (layout.postfix.etc, layout.dovecot.etc, scanner.etc, site.ini)
        stock = snapshot(*places)
        assert f"Found Postfix, {name}, Dovecot 2.3." in site.run(*command).out
        assert snapshot(*places) == stock

        said = site.run(*command, "--apply").out
        assert "check says:\nok" in said and "FAIL" not in said, said
        if name == "amavis":  # this one was given its files one by one
            assert "restart it" in flowed(said)
            scanner.restart()
        assert said.count(": reloaded") == (3 if name == "amavis" else 4), said
        layout.serve.wait_for_log("reloaded the settings")
        applied = snapshot(*places)
        assert "There is nothing to change." in site.run(*command, "--apply").out
        assert snapshot(*places) == applied

        friend = Letter(sender="friend@example.net", to=["cy"])
        for _ in range(10):  # SpamAssassin gives them 1.3, and the next 8.0, which only a long history rescues
            assert layout.send(Letter(sender=friend.sender, to=["cy"])) == "INBOX"
        alarm = Letter(SPAMMY, friend.sender, ["cy"])
        assert layout.send(alarm) == "INBOX"
        assert layout.delivered(alarm)[1].get_content_type() == "text/plain"
        assert usual_mail(layout) == ["INBOX", "Junk", "Junk", "Junk", "550"]
        assert layout.send(Letter(subject="Invoice")) == ("INBOX" if files_itself else "Bills")

        assert layout.send(Letter(sender="shop@example.org", to=["di"])) == "INBOX"
        with layout.dovecot.imap("di") as imap:
            move(imap, "INBOX", "Junk")
        layout.serve.wait_for_log("report: by=<di@example.test> as=spam from=<shop@example.org>")
        assert layout.send(Letter(sender="shop@example.org", to=["di"])) == "Junk"

        for process in (layout.guard, layout.serve):  # as after removing the program
            process.stop(signal.SIGKILL)
        assert [layout.send(Letter()), layout.send(Letter(SPAMMY))] == ["INBOX", "Junk"]

        site.run(*command[:3], "--undo")
        assert snapshot(*places) == stock
        wait_for(lambda: layout.postfix.log.count("reload -- version") == 2, lambda: layout.postfix.log)
        assert usual_mail(layout) == before

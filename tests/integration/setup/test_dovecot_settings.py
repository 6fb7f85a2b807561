"""setup on Dovecot 2.3 and 2.4, with and without settings of the site's own. Letters bring their own verdict."""

import os
import pwd
import shlex

import pytest

from tests.support.debian import Debian
from tests.support.hook import move
from tests.support.layouts import Letter
from tests.support.process import wait_for
from tests.support.setup import Trial, flowed
from tests.support.stock import StockDovecot, StockDovecot24, append, edit
from tests.support.stock_scanners import StockAmavis, StockRspamd

OWN = {
    "2.3": """
mail_plugins = $mail_plugins quota
protocol imap {
  mail_plugins = $mail_plugins imap_quota imap_sieve
}
plugin {
  quota = maildir
  sieve_plugins = sieve_imapsieve
  imapsieve_mailbox1_name = *
  imapsieve_mailbox1_before = file:HERE/flag.sieve
}
""",
    "2.4": """
mail_plugins {
  quota = yes
}
quota User {
}
protocol imap {
  mail_plugins {
    imap_quota = yes
    imap_sieve = yes
  }
}
sieve_plugins {
  sieve_imapsieve = yes
}
sieve_script flag {
  type = before
  cause = copy
  path = HERE/flag.sieve
}
""",
}


@pytest.fixture(params=["2.3", "2.4"])
def trial(request, folder):
    with Trial(folder) as trial:
        trial.env = {}
        if request.param == "2.3":
            trial.dovecot = StockDovecot(folder / "dovecot")
        else:
            debian = trial.enter_context(Debian(folder / "debian", "trixie-mail", [folder]))
            debian.call("usermod", "--non-unique", "--uid", pwd.getpwnam("postfix").pw_uid, "postfix")
            trial.dovecot = StockDovecot24(folder / "dovecot", debian)
            for name in ("dovecot", "doveconf", "doveadm", "sievec", "sieve-test"):  # setup finds that Debian's
                script = f'#!/bin/sh\nexec {shlex.join(map(str, debian.prefix))} {name} "$@"\n'
                trial.write(f"bin/{name}", script.encode()).chmod(0o755)
            trial.env = {"PATH": f"{trial.folder}/bin:{os.environ['PATH']}", "TMPDIR": str(folder)}
        trial.postfix.deliver_to(trial.dovecot)
        trial.dovecot.file_by("keep;\n")
        trial.folders["dovecot"] = trial.dovecot.etc
        # As behind a gateway, set up by hand.
        append(trial.main, f"smtpd_milters = {trial.serve}")
        yield trial


def deliver(trial, score, sender="ann@example.com"):
    letter = Letter(sender=sender, extra=[("X-Spam-Score", score)])
    trial.postfix.receive(letter.raw, sender, letter.recipients)
    return wait_for(lambda: trial.dovecot.find("bo", letter.id), lambda: trial.postfix.log + trial.dovecot.log)[0]


@pytest.mark.parametrize("junk", ["Junk", "Unwanted mail"])
def test_spam_is_filed_and_a_move_is_learned(trial, junk):
    """The second site has its own name for Junk, plugins and an IMAPSieve rule, in a file that is read after conf.d."""
    dovecot, has_own = trial.dovecot, junk != "Junk"
    if has_own:
        edit(dovecot.etc / "conf.d/15-mailboxes.conf", {"mailbox Junk": f'mailbox "{junk}"'})
        append(dovecot.etc / "local.conf", OWN[dovecot.version].replace("HERE", str(dovecot.homes)))
        (dovecot.homes / "flag.sieve").write_text('require "imap4flags";\naddflag "moved";\n')
    serve = trial.start()
    trial.enter_context(trial.postfix)
    trial.enter_context(dovecot)
    before = trial.state()
    assert deliver(trial, 9, "pills@example.org") == "INBOX"
    said = trial.setup("--apply", env=trial.env).out
    assert f"Dovecot {dovecot.version}." in said and "dovecot: reloaded" in said
    assert "There is nothing to change." in trial.setup(env=trial.env).out
    serve.wait_for_log("reloaded the settings")

    assert [deliver(trial, 9, "pills@example.org"), deliver(trial, 1)] == [junk, "INBOX"]
    with dovecot.imap("bo") as imap:
        assert junk.encode() in b"".join(imap.lsub()[1])
        move(imap, "INBOX", f'"{junk}"')
        if has_own:
            assert b"QUOTA" in imap.capability()[1][0]
            imap.select(f'"{junk}"')
            assert len(imap.search(None, "KEYWORD", "moved")[1][0].split()) == 2
    serve.wait_for_log("as=spam from=<ann@example.com>")
    assert deliver(trial, 1) == junk
    assert "Error" not in dovecot.log

    trial.setup("--undo", env=trial.env)
    assert trial.state() == before
    assert deliver(trial, 9, "pills@example.org") == "INBOX"


def test_lifted_mail_is_filed_where_flagged_mail_is_and_ahead_of_the_users_rules(trial):
    dovecot = trial.dovecot
    dovecot.file_by('require ["fileinto", "mailbox"];\nif header :is "X-Spam" "Yes" { fileinto :create "Bulk"; }\n')
    trial.run("block", "pest@example.org")
    serve = trial.start()
    trial.enter_context(trial.postfix)
    trial.enter_context(dovecot)
    assert deliver(trial, 1, "pest@example.org") == "INBOX"
    assert "nothing acts on the milter's verdict" in trial.run("check", *trial.options, env=trial.env).out
    script = 'require ["fileinto", "mailbox"];\nfileinto :create "Mine";\n'
    (dovecot.homes / "bo/.dovecot.sieve").write_text(script)
    before = trial.state()
    assert "lifted.sieve" not in trial.setup("--watch", env=trial.env).out
    said = flowed(trial.setup("--apply", env=trial.env).out)
    assert "lifted.sieve files what the milter lifts into Bulk" in said and "nothing acts" not in said
    assert "There is nothing to change." in trial.setup(env=trial.env).out
    serve.wait_for_log("reloaded the settings")
    assert [deliver(trial, 1, "pest@example.org"), deliver(trial, 1)] == ["Bulk", "Mine"]
    trial.setup("--undo", env=trial.env)
    assert trial.state() == before


@pytest.mark.parametrize("trial", ["2.3"], indirect=True)
def test_a_watch_is_refused_if_rspamds_new_headers_would_wake_a_rule(trial, folder):
    trial.folders["rspamd"] = StockRspamd(folder / "rspamd").etc
    trial.postfix.merge_main("smtpd_milters = inet:localhost:11332")
    trial.dovecot.file_by('require "fileinto";\nif header :matches "X-Spam-Status" "Yes*" { fileinto "Junk"; }\n')
    assert "let it move that mail with --act" in trial.setup("--watch", "--scanner", "rspamd", status=1).err
    trial.setup("--scanner", "rspamd")


@pytest.mark.parametrize("trial", ["2.3"], indirect=True)
@pytest.mark.parametrize(
    ("postfix", "dovecot", "why"),
    [
        ("virtual_transport = virtual", "", "Postfix delivers mail without Dovecot"),
        ("", "protocols = imap pop3 lmtp", "POP3 users would never see Junk"),
        ("", "protocol lmtp {\n  mail_plugins =\n}", "turning it on would also start"),
    ],
)
def test_nothing_is_filed_where_mail_could_go_astray(trial, postfix, dovecot, why):
    trial.postfix.merge_main(postfix or "biff = no")
    append(trial.dovecot.etc / "local.conf", dovecot)
    said = trial.setup().out
    assert why in flowed(said) and "junk.sieve" not in said and "+++ " + str(trial.main) not in said


def test_learning_is_left_out_where_it_would_crash_dovecot(trial):
    mbox = "mail_location = mbox:~/mail" if trial.dovecot.version == "2.3" else "mail_driver = mbox"
    append(trial.dovecot.etc / "local.conf", f"{mbox}\nmail_attachment_detection_options = add-flags")
    said = flowed(trial.setup(env=trial.env).out)
    assert "imap_sieve crashes on every move" in said and "report.sieve" not in said and "junk.sieve" in said


@pytest.mark.parametrize(
    "test", ['exists "X-Spam-Flag"', 'header :contains "X-Spam-Status" "Yes"', 'header :is "X-Spam-Flag" "YES"']
)
def test_the_sites_rules_are_tried_on_what_amavis_will_write(trial, folder, test):
    trial.folders["amavis"] = StockAmavis(folder / "amavis").etc
    trial.postfix.merge_main("content_filter = smtp:[127.0.0.1]:10024\nsmtpd_milters =")
    append(trial.master, "127.0.0.1:10025 inet n - y - - smtpd -o content_filter=")
    trial.dovecot.file_by(f"# Ours.\nif {test} {{ discard; }}\n")
    if ":is" in test:
        assert "ends every IMAP session" in flowed(trial.setup(env=trial.env).out)
    else:
        before = trial.state()
        assert f"before.sieve line 2 (if {test})" in trial.setup("--apply", status=1, env=trial.env).err
        assert trial.state() == before


@pytest.mark.parametrize("trial", ["2.3"], indirect=True)
def test_check_fails_on_reports_that_wait_unread(trial):
    trial.setup("--apply", env=trial.env)
    trial.write("reports/1000000000.1.spam.bo.eml", b"From: ann@example.com\n\n")
    assert "FAIL  reports: 1 wait unread" in trial.run("check", *trial.options, status=1, env=trial.env).out

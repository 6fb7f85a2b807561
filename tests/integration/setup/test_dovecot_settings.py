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
            for name in ("dovecot", "doveconf", "doveadm", "sievec"):  # setup finds that Debian's
                script = f'#!/bin/sh\nexec {shlex.join(map(str, debian.prefix))} {name} "$@"\n'
                trial.write(f"bin/{name}", script.encode()).chmod(0o755)
            trial.env = {"PATH": f"{trial.folder}/bin:{os.environ['PATH']}"}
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


@pytest.mark.parametrize("trial", ["2.3"], indirect=True)
@pytest.mark.parametrize(
    ("postfix", "dovecot", "why"),
    [
        ("mailbox_command = procmail", "", "you have set mailbox_command"),
        ("home_mailbox = Maildir/", "", "Dovecot's inbox is not the one that Postfix writes"),
        ("recipient_delimiter = -", "", "differ in recipient_delimiter"),
        ("", "userdb {\n  driver = static\n}", "not simply those of the system"),
        ("", "protocols = imap", "Dovecot has no LMTP"),
        ("", "protocols = imap pop3 lmtp", "POP3 users would never see Junk"),
    ],
)
def test_delivery_is_left_alone_where_mail_could_go_astray(trial, postfix, dovecot, why):
    trial.postfix.command("postconf", "-X", "virtual_transport")
    trial.postfix.merge_main(postfix or "biff = no")
    local = trial.dovecot.etc / "local.conf"
    local.write_text(local.read_text().partition("mail_location")[0] + "userdb {\n  driver = passwd\n}\n")
    append(local, dovecot)
    said = trial.setup().out
    assert why in flowed(said) and "mailbox_transport_maps" not in said and "+++ " + str(trial.main) not in said

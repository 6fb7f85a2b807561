"""A site with SQL users, POP3, a Junk rule and rspamd's training of its own watches, starts warm, and then acts."""

import json
from email.utils import formatdate

from tests.support.mail_host import MailHost
from tests.support.process import wait_for
from tests.support.setup import flowed
from tests.support.varied_mail import SPAMMY, be_offline

_USERS = """
import sqlite3
with sqlite3.connect("/etc/dovecot/users.db") as users:
    users.execute("create table users (name, password)")
    users.executemany("insert into users values (?, '{PLAIN}secret')", [("bo",), ("cy",)])
"""
_MOVE = """
import imaplib, sys
with imaplib.IMAP4("127.0.0.1") as imap:
    imap.login("bo", "secret")
    imap.select("INBOX")
    (number,) = imap.search(None, "HEADER", "Message-ID", sys.argv[1])[1]
    assert imap.xatom("MOVE", number.decode(), "Junk")[0] == "OK"
"""
_POP3 = """
import poplib
pop = poplib.POP3("127.0.0.1")
pop.user("bo"), pop.pass_("secret")
print(pop.stat()[0])
pop.quit()
"""
_LISTENER = "service lmtp {\n  unix_listener /var/spool/postfix/private/dovecot-lmtp {\n    user = postfix\n  }\n}\n"
_SQL_2_3 = """
driver = sqlite
connect = /etc/dovecot/users.db
password_query = select name as user, password from users where name = '%n'
user_query = select name as user, '/srv/' || name as home from users where name = '%n'
iterate_query = select name as user from users
"""
_SETTINGS = {
    "2.3": """
mail_location = maildir:~/Maildir
passdb {
  driver = sql
  args = /etc/dovecot/sql.ext
}
userdb {
  driver = sql
  args = /etc/dovecot/sql.ext
}
protocol lmtp {
  mail_plugins = $mail_plugins sieve
}
protocol imap {
  mail_plugins = $mail_plugins imap_sieve
}
plugin {
  sieve_before = /srv/sieve/spam.sieve
  sieve_plugins = sieve_imapsieve sieve_extprograms
  sieve_global_extensions = +vnd.dovecot.pipe
  sieve_pipe_bin_dir = /srv/sieve
  imapsieve_mailbox1_name = Junk
  imapsieve_mailbox1_causes = COPY
  imapsieve_mailbox1_before = file:/srv/sieve/train.sieve
}
""",
    "2.4": """
mail_driver = maildir
mail_path = ~/Maildir
mail_inbox_path = ~/Maildir
sql_driver = sqlite
sqlite_path = /etc/dovecot/users.db
passdb sql {
  query = select name as user, password from users where name = '%{user | username}'
}
userdb sql {
  query = select name as user, '/srv/' || name as home from users where name = '%{user | username}'
  iterate_query = select name as user from users
}
protocol lmtp {
  mail_plugins {
    sieve = yes
  }
}
protocol imap {
  mail_plugins {
    imap_sieve = yes
  }
}
sieve_script spam {
  type = before
  path = /srv/sieve/spam.sieve
}
sieve_plugins {
  sieve_imapsieve = yes
  sieve_extprograms = yes
}
sieve_global_extensions {
  vnd.dovecot.pipe = yes
}
sieve_pipe_bin_dir = /srv/sieve
mailbox Junk {
  sieve_script train {
    type = before
    cause = copy
    path = /srv/sieve/train.sieve
  }
}
""",
}
_SCRIPTS = {
    "spam.sieve": 'require ["fileinto", "mailbox"];\nif header :is "X-Spam" "Yes" { fileinto :create "Junk"; stop; }\n',
    "train.sieve": 'require ["vnd.dovecot.pipe", "copy", "imapsieve"];\npipe :copy "train";\n',
    "train": "#!/bin/sh\nexec /usr/bin/rspamc -h 127.0.0.1:11334 learn_spam >>/srv/sieve/trained\n",
}


def be_a_site(debian):
    """POP3 is installed here and not in the cached Debian, where it would be on for every other test."""
    debian.apt("install", "--no-install-recommends", "dovecot-pop3d", "dovecot-sqlite", "redis-server")
    be_offline(debian)
    debian.call("useradd", "--uid", "900", "vmail")
    debian.call("python3", "-c", _USERS)
    debian.write("/etc/dovecot/conf.d/auth-system.conf.ext", "")
    debian.write("/etc/dovecot/sql.ext", _SQL_2_3)
    settings = _SETTINGS[debian.call("dovecot", "--version")[:3]]
    debian.write("/etc/dovecot/conf.d/91-site.conf", f"mail_uid = vmail\nmail_gid = vmail\n{_LISTENER}{settings}")
    for name, text in _SCRIPTS.items():
        debian.write(f"/srv/sieve/{name}", text, 0o755)
    debian.call("chown", "-R", "vmail:", "/srv")
    debian.write("/etc/rspamd/local.d/redis.conf", 'servers = "127.0.0.1";\n')
    debian.write("/etc/rspamd/local.d/greylist.conf", "enabled = false;\n")
    debian.call("postconf", "mailbox_transport = lmtp:unix:private/dovecot-lmtp", "local_recipient_maps =")
    debian.call("postconf", "smtpd_milters = inet:127.0.0.1:11332")


def test_from_watching_to_acting(debian, package, folder, stack):
    debian.install(package, "--no-install-recommends")
    be_a_site(debian)
    host = stack.enter_context(MailHost(folder / "host", debian))
    host.spawn(*host.prefix, "redis-server", "--save", "", ready=lambda: host.listens(6379))
    host.start_rspamd()
    host.start_postfix()
    host.start_dovecot()
    host.run_unit("awl-milter-guard", 8894)
    host.run_unit("awl-milter", 8895)

    def deliver(sender, name, topic="the budget"):
        text = (
            f"From: Writer <{sender}>\nTo: bo@localhost\nSubject: Minutes\nDate: {formatdate()}\n"
            f"Message-ID: <{name}@example.com>\nMIME-Version: 1.0\nContent-Type: text/plain\n\n"
            f"Here are the minutes of our long meeting about {topic}, with figures, dates, names and tasks: {name}.\n"
        )
        assert host.send(text) == "250", host.log
        mailbox, headers = host.find(f"<{name}@example.com>")
        return mailbox, " ".join((headers["X-AWL-Status"] or "").split())

    def report(name):
        trained = debian.path("/srv/sieve/trained")
        before = trained.read_text().count("success = true") if trained.exists() else 0
        host.python(_MOVE, f"<{name}@example.com>")
        assert trained.read_text().count("success = true") == before + 1, trained.read_text() + host.log

    ann, pest = "ann@example.com", "pest@example.org"
    assert [deliver(ann, f"old{number}")[0] for number in range(2)] == ["INBOX"] * 2
    assert deliver("pills@example.net", "flagged", SPAMMY)[0] == "Junk"
    assert deliver(pest, "missed")[0] == "INBOX"
    report("missed")

    said = flowed(host.call("awl-milter", "setup", "--apply", "--watch"))
    assert "FAIL" not in said and "The model is reputation" in said and "learn --mailboxes" in said, said
    flags = ["doveadm", "fetch", "-u", "bo", "mailbox uid flags", "all"]
    before = host.call(*flags)
    host.call("awl-milter", "learn", "--mailboxes")
    assert host.call(*flags) == before

    # Ann's old mail has no score, so her mean comes from the watch. Only bo's Junk can have told it of the pest.
    assert [deliver(ann, f"new{number}")[0] for number in range(4)] == ["INBOX"] * 4
    mailbox, status = deliver(ann, "alarm", SPAMMY)
    assert mailbox == "Junk" and "would=No" in status, status
    mailbox, status = deliver(pest, "again", "cheap watches, rings, loans, pills and many other fine offers")
    assert mailbox == "INBOX" and "would=Yes" in status, status
    report("again")
    wait_for(lambda: json.loads(host.call("awl-milter", "stats", "--json"))["reports"], lambda: host.log)
    said = flowed(host.call("awl-milter", "stats"))
    assert "would have caught 1 of the 1 " in said and "--act" in said, said

    said = flowed(host.call("awl-milter", "setup", "--apply", "--act"))
    assert "FAIL" not in said and "files what the milter lifts into Junk" in said, said
    assert deliver(ann, "rescued", SPAMMY)[0] == "INBOX"
    assert deliver(pest, "lifted")[0] == "Junk"
    assert deliver("pills@example.net", "still-flagged", SPAMMY)[0] == "Junk"
    assert host.python(_POP3) == "7"

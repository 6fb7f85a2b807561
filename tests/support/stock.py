"""Postfix and Dovecot as Debian ships them, in a folder. Only ports, paths, names and look-ups differ."""

import email
import imaplib
import os
import re
import shutil
import smtplib
import subprocess
import time

from tests.support.mtas import MailServer
from tests.support.process import Server, ahead_of_other_work, call, free_port, listens, need, wait_for

DOMAIN = "example.test"
PASSWORD = "secret"
OUTSIDE = "198.51.100.7"


def edit(path, replacements):
    text = path.read_text()
    for old, new in replacements.items():
        assert old in text, f"{path} no longer has {old!r}"
        text = text.replace(old, str(new))
    path.write_text(text)


def append(path, text):
    with path.open("a") as file:
        file.write(f"\n{text}\n")


def logical_lines(text):
    """Of main.cf or master.cf: no comments, and continued lines joined."""
    return re.sub(r"\n[ \t]+", " ", re.sub(r"(?m)^[ \t]*(#.*)?\n", "", text + "\n")).splitlines()


class StockPostfix(MailServer):
    """Its settings are there once it is made. Changes to them take effect at `start` or `restart`."""

    def __init__(self, folder, hostname=f"mx.{DOMAIN}"):
        super().__init__(folder)
        need("postfix")
        self.etc, self.queue = folder / "etc", folder / "queue"
        for path in (self.etc, self.queue, folder / "data"):
            path.mkdir()
        shutil.chown(folder / "data", "postfix")
        shutil.copy("/usr/share/postfix/main.cf.debian", self.etc / "main.cf")
        shutil.copy("/usr/share/postfix/master.cf.dist", self.etc / "master.cf")
        self.smtp_service = f"127.0.0.1:{self.port}"
        edit(self.etc / "master.cf", {"\nsmtp      inet": f"\n{self.smtp_service} inet"})
        self.merge_main(f"""
# What the package's installer adds.
smtpd_relay_restrictions = permit_mynetworks permit_sasl_authenticated defer_unauth_destination
myhostname = {hostname}
mydestination = $myhostname, localhost
mynetworks = 127.0.0.0/8 [::ffff:127.0.0.0]/104 [::1]/128
recipient_delimiter = +
# Paths.
queue_directory = {self.queue}
data_directory = {folder}/data
maillog_file = {folder}/maillog
maillog_file_prefixes = {folder}
alias_maps =
alias_database =
# Nothing is looked up or sent outside, and a test may pose as an outside client.
inet_interfaces = loopback-only
smtpd_peername_lookup = no
smtp_dns_support_level = disabled
smtp_host_lookup = native
default_transport = discard
smtpd_authorized_xclient_hosts = 127.0.0.1
""")

    def _settle(self):
        for file in self.etc.iterdir():  # Postfix waits for fresh files to settle
            os.utime(file, (time.time() - 60,) * 2)

    def command(self, program, *arguments):
        self._settle()
        return call(need(program), "-c", self.etc, *arguments)

    def merge_main(self, text):
        """Each setting takes the place of the one of that name."""
        self.command("postconf", "-e", *logical_lines(text))

    def merge_master(self, text):
        """A new service is added. One that is there gets the -o options, and keeps its others."""
        for line in logical_lines(text):
            service = "/".join(line.split()[:2])
            if self.command("postconf", "-M", service):
                self.command("postconf", "-P", *(f"{service}/{option}" for option in re.findall(r" -o (\S+)", line)))
            else:
                append(self.etc / "master.cf", line)

    def deliver_to(self, dovecot):
        """Start this before Dovecot, whose socket is in the queue's folder."""
        self.merge_main(f"virtual_mailbox_domains = {DOMAIN}\nvirtual_transport = lmtp:unix:private/dovecot-lmtp")
        dovecot.listen_for(self)

    def start(self):
        # A pipe's sendmail may use our folder only if the default main.cf names it. So Postfix gets
        # a private view of that file, and the machine's own stays as it is.
        default = self.folder / "default-main.cf"
        default.write_text(f"compatibility_level = 3.6\nalternate_config_directories = {self.etc}\n")
        os.utime(default, (time.time() - 60,) * 2)
        self._settle()
        script = 'mount --bind "$1" /etc/postfix/main.cf; exec "$2" -c "$3" start'
        call(need("unshare"), "-m", "sh", "-ec", script, "-", default, need("postfix"), self.etc)

    def stop(self):
        if (self.queue / "pid/master.pid").exists():
            subprocess.run([need("postfix"), "-c", self.etc, "abort"], capture_output=True)
            wait_for(lambda: not listens(self.port), "Postfix to stop")

    def restart(self):
        self.stop()
        self.start()

    @property
    def log(self):
        return (self.folder / "maillog").read_text(errors="replace")

    def receive(self, raw, sender, recipients, client=OUTSIDE):
        """Over SMTP, as if from `client`. Raises SMTPDataError if the message is refused."""
        with smtplib.SMTP("127.0.0.1", self.port, local_hostname="out.example.com", timeout=60) as smtp:
            smtp.ehlo()
            assert smtp.docmd("XCLIENT", f"ADDR={client} NAME=out.example.com")[0] == 220
            smtp.ehlo()
            assert smtp.sendmail(sender, recipients, re.sub(rb"\r?\n", b"\r\n", raw)) == {}

    def sendmail(self, raw, sender, recipients):
        """As cron or a Sieve redirect hands mail in."""
        call(need("sendmail"), "-C", self.etc, "-i", "-f", sender, *recipients, input=raw.decode())

    def requeue_deferred(self):
        """Waits for a deferred message, and gives a function that does postsuper -r on it."""
        found = wait_for(lambda: [p for p in (self.queue / "deferred").rglob("*") if p.is_file()], lambda: self.log)

        def requeue():
            self.command("postsuper", "-r", found[0].name)
            self.command("postkick", "public", "pickup", "W")

        return requeue


class StockDovecot(Server):
    """LMTP with Sieve, and IMAP, for any user at DOMAIN. `etc` takes more settings before `start`."""

    version = "2.3"
    prefix = ()

    def __init__(self, folder):
        need("root", "dovecot")
        super().__init__(folder)
        self.port = free_port()
        self.etc, self.homes, self._sieve = folder / "etc", folder / "homes", folder / "sieve"
        self.conf = self.etc / "dovecot.conf"
        for path in (self.etc, self.homes, self._sieve):
            path.mkdir()
        for path in (self.homes, self._sieve):
            shutil.chown(path, "nobody", "nogroup")
        self.call("cp", "-r", "/usr/share/dovecot/conf.d", "/usr/share/dovecot/dovecot.conf", self.etc)
        edit(self.etc / "conf.d/10-auth.conf", {"!include auth-system.conf.ext": ""})
        (self.etc / "conf.d/10-ssl.conf").write_text("ssl = no\n")
        (self.etc / "local.conf").write_text(f"""\
base_dir = {folder}/run
state_dir = {folder}/state
log_path = /dev/stderr
hostname = mx.{DOMAIN}
protocols = imap lmtp
listen = 127.0.0.1
service imap-login {{
  inet_listener imap {{
    port = {self.port}
  }}
}}
{self._users_and_sieve()}""")

    def _users_and_sieve(self):
        return f"""\
mail_location = maildir:~/Maildir
passdb {{
  driver = static
  args = password={PASSWORD}
}}
userdb {{
  driver = static
  args = uid=nobody gid=nogroup home={self.homes}/%n allow_all_users=yes
}}
protocol lmtp {{
  mail_plugins = $mail_plugins sieve
}}
plugin {{
  sieve_before = {self._sieve}/before.sieve
}}
"""

    def call(self, *command):
        return call(*self.prefix, *command)

    def listen_for(self, postfix):
        listener = f"unix_listener {postfix.queue}/private/dovecot-lmtp {{\nuser = postfix\nmode = 0600\n}}"
        append(self.etc / "local.conf", f"service lmtp {{\n{listener}\n}}")

    def file_by(self, script):
        """The Sieve script that runs on all mail from now on."""
        (self._sieve / "before.sieve").write_text(script)
        (self._sieve / "before.svbin").unlink(missing_ok=True)

    def start(self):
        command = [*ahead_of_other_work(), *self.prefix, "/usr/sbin/dovecot", "-F", "-c", self.conf]
        self.spawn(*command, ready=lambda: listens(self.port))

    @property
    def log(self):
        return self.processes[0].log

    def imap(self, user):
        client = imaplib.IMAP4("127.0.0.1", self.port, timeout=30)
        client.login(f"{user}@{DOMAIN}", PASSWORD)
        return client

    def find(self, user, text):
        """The folder and the message of the user's mail that holds `text`, or None."""
        maildir = self.homes / user / "Maildir"
        for path in (*maildir.glob("**/new/*"), *maildir.glob("**/cur/*")):
            if text.encode() in (raw := path.read_bytes()):
                folder = path.parents[1]
                return "INBOX" if folder == maildir else folder.name[1:], email.message_from_bytes(raw)
        return None


class StockDovecot24(StockDovecot):
    """The same in a running copy of Debian 13, which shares `folder`."""

    version = "2.4"

    def __init__(self, folder, debian):
        self.prefix = debian.prefix
        super().__init__(folder)

    def _users_and_sieve(self):
        return f"""\
mail_driver = maildir
mail_home = {self.homes}/%{{user | username}}
mail_path = ~/Maildir
mail_inbox_path = ~/Maildir
mail_uid = nobody
mail_gid = nogroup
passdb static {{
  password = {PASSWORD}
}}
userdb static {{
  allow_all_users = yes
}}
protocol lmtp {{
  mail_plugins {{
    sieve = yes
  }}
}}
sieve_script before {{
  type = before
  path = {self._sieve}/before.sieve
}}
"""

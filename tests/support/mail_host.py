"""A Debian copy's own Postfix, rspamd and Dovecot, run from their own folders, on a network that leads nowhere."""

import email
import re
import signal
from pathlib import Path

from tests.support.process import Server, ahead_of_other_work, call, need, wait_for

CLIENT = "203.0.113.9"
_INIT = f"ip link set lo up; ip address add {CLIENT}/32 dev lo; echo up; while :; do sleep 999 & wait; done"
_SEND = f"""
import smtplib, sys
with smtplib.SMTP("127.0.0.1", 25, "out.example.com", 60, ("{CLIENT}", 0)) as smtp:
    try:
        smtp.sendmail("ann@example.com", ["bo@localhost"], sys.stdin.read())
        print(250)
    except smtplib.SMTPException as error:
        print(error)
"""


class MailHost(Server):
    """It has its own network and processes, which all end with `stop`. Commands run in `call` see them."""

    def __init__(self, folder, debian):
        super().__init__(folder)
        self.debian = debian

    def start(self):
        output = self.folder / "output"
        spaces = ["-mnpf", "--kill-child", f"--mount-proc={self.debian.root}/proc"]
        need("ip")
        command = [*self.debian.mounts, need("unshare"), *spaces, "bash", "-ec", _INIT]
        pid = self.spawn(*command, ready=lambda: "up\n" in output.read_text()).child.pid
        self._init = Path(f"/proc/{pid}/task/{pid}/children").read_text().strip()
        self.prefix = ["nsenter", "-m", "-n", "-p", "-t", self._init, *self.debian.enter]
        self.network = f"/proc/{self._init}/ns/net"

    def stop(self):
        for process in self.processes:  # the first holds the namespace, and takes the rest with it
            process.stop(signal.SIGKILL)
        self.processes.clear()

    def call(self, *command, **options):
        return call(*self.prefix, *command, **options)

    def listens(self, port):
        tables = "".join(Path(f"/proc/{self._init}/net/{name}").read_text() for name in ("tcp", "tcp6"))
        return bool(re.search(rf":{port:04X} 0+:0000 0A", tables))

    def run_unit(self, name, port):
        """What systemd would: the unit's command, as its user, with its state folder."""
        lines = self.debian.path(f"/usr/lib/systemd/system/{name}.service").read_text().splitlines()
        unit = dict(line.split("=", 1) for line in lines if re.match(r"\w+=", line))
        user = ["setpriv", "--reuid", unit["User"], "--regid", unit["User"], "--init-groups", "env"]
        if "StateDirectory" in unit:
            user.append(f"STATE_DIRECTORY=/var/lib/{unit['StateDirectory']}")
        pid_file = f"/run/{name}.pid"
        command = ["sh", "-c", f'echo $$ >{pid_file}; exec "$@"', "-", *user, *unit["ExecStart"].split()]
        self.spawn(*self.prefix, *command, ready=lambda: self.listens(port))

        def stop(process=self.processes[-1]):
            self.call("sh", "-c", f"kill $(cat {pid_file})")
            assert process.child.wait(30) == 0

        return stop

    def start_postfix(self):
        self.call("postconf", "maillog_file = /var/log/postfix.log")  # no syslog runs here
        self.call("postfix", "start")
        wait_for(lambda: self.listens(25), lambda: self.log)

    def start_rspamd(self):
        command = ["rspamd", "-f", "-u", "_rspamd", "-g", "_rspamd"]
        self.spawn(*self.prefix, *command, ready=lambda: self.listens(11332))

    def start_dovecot(self):
        self.spawn(*ahead_of_other_work(), *self.prefix, "dovecot", "-F", ready=lambda: self.listens(143))

    @property
    def log(self):
        paths = [self.folder / "output", *self.debian.path("/var/log").glob("[pd]o*.log")]
        return "".join(path.read_text(errors="replace")[-4000:] for path in paths)

    def python(self, script, *arguments, **options):
        return self.call("python3", "-c", script, *arguments, **options).strip()

    def send(self, text):
        """From outside, to bo. Gives "250", or the refusal."""
        return self.python(_SEND, input=text)

    def find(self, message_id):
        """The folder and the headers of bo's message, once it is delivered."""
        search = ["doveadm", "fetch", "-u", "bo", "mailbox hdr", "header", "Message-ID", message_id]
        found = wait_for(lambda: self.call(*search), lambda: self.log)
        mailbox, _, headers = found.partition("\nhdr:\n")
        return mailbox.removeprefix("mailbox: "), email.message_from_string(headers)

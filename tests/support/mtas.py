"""Private Postfix and Sendmail, which deliver nowhere and look nothing up."""

import email
import os
import re
import shutil
import smtplib
import subprocess
import time
from contextlib import suppress

from tests.support import sweeper
from tests.support.mail import as_bytes
from tests.support.process import ROOT, Server, call, free_port, listens, need, snippet, wait_for

_POSTFIX_SERVICES = """\
pickup unix n - n 60 1 pickup
cleanup unix n - n - 0 cleanup
qmgr unix n - n 300 1 qmgr
rewrite unix - - n - - trivial-rewrite
bounce unix - - n - 0 bounce
defer unix - - n - 0 bounce
trace unix - - n - 0 bounce
proxymap unix - - n - - proxymap
relay unix - - n - - smtp
error unix - - n - - error
retry unix - - n - - error
discard unix - - n - - discard
anvil unix - - n - 1 anvil
scache unix - - n - 1 scache
postlog unix-dgram n - n - 1 postlogd
"""


class MailServer(Server):
    def __init__(self, folder):
        need("root")
        super().__init__(folder)
        self.port = free_port()
        sweeper.watch(folder / "queue")

    def smtp(self, host="127.0.0.1", port=None):
        if ":" in host:
            need("IPv6")
        client = smtplib.SMTP(host, port or self.port, local_hostname="client.example.com", timeout=60)
        client.ehlo()
        return client

    @staticmethod
    def submit(client, content, recipients=("bo@example.test",)):
        """Returns the queue id. Raises if the message is refused or deferred."""
        raw = content if isinstance(content, bytes) else as_bytes(content)
        assert client.mail("ann@example.com")[0] == 250
        assert all(client.rcpt(recipient)[0] == 250 for recipient in recipients)
        code, text = client.data(re.sub(rb"\r?\n", b"\r\n", raw))
        if code != 250:
            raise smtplib.SMTPDataError(code, text)
        return (
            re.search(r"queued as (\w+)|(\w+) Message accepted", text.decode())[0].replace("queued as ", "").split()[0]
        )

    def send(self, content, host="127.0.0.1", xclient=None, **options):
        """The message as delivered."""
        with self.smtp(host) as client:
            if xclient:
                assert client.docmd("XCLIENT", xclient)[0] == 220
                client.ehlo()
            return self.delivered(self.submit(client, content, **options))

    def delivered(self, queue_id):
        return email.message_from_bytes(self.raw(queue_id))


class Postfix(MailServer):
    """`settings` is more of main.cf. `ports` are more SMTP ports, each with its smtpd_milters."""

    def __init__(self, folder, settings, ports=None, keep_mail=True):
        super().__init__(folder)
        self.etc, self.sink = folder / "etc", folder / "sink"
        self._settings, self._ports, self._keep_mail = settings, ports or {}, keep_mail
        self._sink_port = free_port()

    @classmethod
    def from_snippet(cls, folder, guard, scanner, milter, settings=""):
        shipped = {"8894": guard, "11332": scanner, "8895": milter}
        return cls(folder, snippet("postfix/main.cf", shipped) + settings)

    def write_settings(self):
        need("postfix")
        for name in ("etc", "queue", "data", "sink"):
            (self.folder / name).mkdir(exist_ok=True)
        for name in ("data", "sink"):
            shutil.chown(self.folder / name, "postfix")
        (self.etc / "main.cf").write_text(f"""\
compatibility_level = 3.6
queue_directory = {self.folder}/queue
data_directory = {self.folder}/data
maillog_file = {self.folder}/maillog
maillog_file_prefixes = {self.folder}
myhostname = mx.example.test
mydestination =
relay_domains = example.test
mynetworks = 127.0.0.0/8 [::1]/128
inet_interfaces = loopback-only
inet_protocols = all
alias_maps =
alias_database =
smtpd_peername_lookup = no
smtp_dns_support_level = disabled
smtp_host_lookup = native
relay_transport = {f"relay:[127.0.0.1]:{self._sink_port}" if self._keep_mail else "discard"}
default_transport = discard
smtpd_authorized_xclient_hosts = $mynetworks
local_header_rewrite_clients =
in_flow_delay = 0
{self._settings}
""")
        ports = "".join(f"{port} inet n - n - - smtpd -o smtpd_milters={m}\n" for port, m in self._ports.items())
        (self.etc / "master.cf").write_text(f"{self.port} inet n - n - - smtpd\n{ports}{_POSTFIX_SERVICES}")
        for file in self.etc.iterdir():  # Postfix waits for fresh files to settle
            os.utime(file, (time.time() - 60,) * 2)
        return self

    def start(self):
        self.write_settings()
        sink = ["-u", "postfix", "-d", f"{self.sink}/m.", f"127.0.0.1:{self._sink_port}", 100]
        self.spawn(need("smtp-sink"), *sink, ready=lambda: listens(self._sink_port))
        call(need("postfix"), "-c", self.etc, "start")

    def stop(self):
        if (self.folder / "queue/pid/master.pid").exists():
            subprocess.run([need("postfix"), "-c", self.etc, "abort"], capture_output=True)
        super().stop()

    @property
    def log(self):
        return (self.folder / "maillog").read_text(errors="replace")

    def raw(self, queue_id):
        wait_for(lambda: f"{queue_id}: removed" in self.log, lambda: f"delivery: {self.log[-2000:]}")
        for file in sorted(self.sink.iterdir(), key=os.path.getmtime, reverse=True):
            if re.search(rf"\sid {queue_id}\b".encode(), raw := file.read_bytes()):
                return raw[raw.index(b"\nReceived: ", raw.index(b"(smtp-sink)")) + 1 :]
        raise AssertionError(f"{queue_id} was not delivered")

    def is_held(self, queue_id):
        return any((self.folder / "queue/hold").rglob(queue_id))


class Sendmail(MailServer):
    """It only queues; `raw` reads the queue. `filters` is more of the .mc file."""

    UNPACKED = ROOT / ".cache/sendmail/usr"

    def __init__(self, folder, filters):
        super().__init__(folder)
        self._filters = filters
        self.queue = folder / "queue"

    @classmethod
    def from_snippet(cls, folder, guard, scanner, milter):
        return cls(folder, snippet("sendmail/awl-milter.mc", {"8894": guard, "11332": scanner, "8895": milter}))

    def start(self):
        program = need(self.UNPACKED / "libexec/sendmail/sendmail", "m4", "hostname", "mounts", "IPv6")
        folder, cf = self.folder, self.UNPACKED / "share/sendmail/cf"
        self.queue.mkdir(mode=0o700)
        settings = {
            "confDOMAIN_NAME": "mx.example.test",
            "QUEUE_DIR": self.queue,
            "confPID_FILE": folder / "pid",
            "STATUS_FILE": folder / "statistics",
            "ALIAS_FILE": "",
            "confSERVICE_SWITCH_FILE": folder / "service.switch",
            "confDELIVERY_MODE": "queueonly",
            "confTO_IDENT": 0,
            "confDONT_PROBE_INTERFACES": "True",
            "confQUEUE_LA": 999,
            "confREFUSE_LA": 999,
            "confDEF_USER_ID": "65534:65534",
        }
        features = ("nocanonify", "no_default_msa", "accept_unresolvable_domains", "promiscuous_relay")
        files = {
            "service.switch": "hosts files\naliases files\n",
            "hosts": "127.0.0.1 localhost\n::1 localhost\n127.0.0.1 mx.example.test mx\n",
            "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\nservices: files\n",
            "resolv.conf": "nameserver 127.0.0.1\n",
            "sendmail.mc": f"include(`{cf}/m4/cf.m4')OSTYPE(`linux')\n"
            + "".join(f"define(`{name}', `{value}')\n" for name, value in settings.items())
            + "".join(f"FEATURE(`{name}')\n" for name in features)
            + f"DAEMON_OPTIONS(`Name=v4, Family=inet, Addr=127.0.0.1, Port={self.port}')\n"
            + f"DAEMON_OPTIONS(`Name=v6, Family=inet6, Addr=::1, Port={self.port}')\n"
            + f"{self._filters}\nMAILER(`smtp')\n",
        }
        for name, text in files.items():
            (folder / name).write_text(text)
        (folder / "sendmail.cf").write_text(
            call(need("m4"), f"-D_CF_DIR_={cf}/", "-D_NO_MAKEINFO_", folder / "sendmail.mc")
        )
        # Its own host name and resolver files: it insists on a full name, and must not ask DNS for one.
        script = (
            "hostname mx.example.test; "
            'for f in hosts nsswitch.conf resolv.conf; do mount --bind "$1/$f" /etc/$f; done; '
            'exec "$2" -C "$1/sendmail.cf" -bD'
        )
        self.spawn(need("unshare"), "-um", "sh", "-ec", script, "-", folder, program, ready=lambda: listens(self.port))

    def raw(self, queue_id):
        def control_file():
            with suppress(FileNotFoundError):
                return (self.queue / f"qf{queue_id}").read_bytes()
            return None

        lines = re.findall(rb"(?m)^H(?:\?[^?\n]*\?)?(.*\n(?:[ \t].*\n)*)", wait_for(control_file, queue_id))
        return b"".join(lines) + b"\n" + (self.queue / f"df{queue_id}").read_bytes()

    def is_held(self, queue_id):
        return (self.queue / f"hf{queue_id}").exists()

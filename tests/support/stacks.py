"""Real servers with the settings of docker-mailserver, mailcow and Mailu that bear on the recipes in conf/stacks.

The containers' files are below one folder, and their hosts are ports on loopback. Nothing else in a recipe is changed.
"""

import os
import re
import shutil
import signal
import subprocess
from configparser import ConfigParser

import yaml

from tests.support.databases import Redis
from tests.support.layouts import Layout
from tests.support.process import ROOT, call, free_port, need
from tests.support.stock import DOMAIN, StockDovecot, StockDovecot24, StockPostfix, append, edit
from tests.support.stock_scanners import StockRspamd

FLAGGED = "a crate of purple turnips"
"""Scores a little over the point from which the stack files mail into Junk."""
USERS = ("bo", "cy", "di", "strict", "lax")
_CONTAINERS_PATHS = r"(?<![\w/.])/(?=awl-milter\b|conf/|hooks/|overrides/|run/secrets/|usr/lib/dovecot/sieve)"


def services(stack):
    """Those of the stack's override, each merged with the one that it extends. Files get paths from conf/."""
    override = yaml.safe_load((ROOT / "conf/stacks" / stack / "compose.override.yaml").read_text())
    for name, service in override["services"].items():
        if extends := service.pop("extends", None):
            base = yaml.safe_load((ROOT / extends["file"].replace("awl-milter", "conf", 1)).read_text())
            base = base["services"][extends["service"]]
            environment = {**base.get("environment", {}), **service.get("environment", {})}
            volumes = [volume.replace("../", "./awl-milter/", 1) for volume in base.get("volumes", [])]
            override["services"][name] = {**base, **service, "environment": environment, "volumes": volumes}
    return override


class Stack(Layout):
    """`start` gives the stack with its recipe followed, as docs/stacks.rst says."""

    name = rspamds_address = headers = ""
    threshold = add_header = 6
    trains_by, training_folder = "pipe", ""

    def __init__(self, folder, version, debian):
        """`debian` has Dovecot 2.4."""
        super().__init__(folder)
        self.debian = debian
        self.version, self.root, self.report_port = version, folder / "root", free_port()
        self.services = services(self.name)["services"]
        self.serve = None

    def start(self):
        self.postfix = self.entrance = StockPostfix(self.folder / "postfix")
        self.scanner = StockRspamd(self.folder / "rspamd")
        if self.version == "2.3":
            self.dovecot = StockDovecot(self.folder / "dovecot")
        else:
            self.dovecot = StockDovecot24(self.folder / "dovecot", self.debian)
        self.postfix.deliver_to(self.dovecot)
        self.postfix.merge_main(f"smtpd_milters = inet:127.0.0.1:{self.scanner.port}")
        self._set_up_rspamd()
        self._set_up_dovecot()
        self._copy_and_mount()
        self.follow_recipe()
        for server in (self.scanner, self.postfix, self.dovecot):
            self.enter_context(server)
        image = ConfigParser()
        image.read(ROOT / "conf/container/awl-milter.ini")
        self.site.configure(**{section: image[section] for section in image.sections() if section != "milter"})
        self.site.configure(milter={"report_spool": self.folder / "awl/reports"})
        self.guard = self.site.start("guard", env=self.environment("awl-guard"))
        return self

    def _set_up_rspamd(self):
        redis, local = self.enter_context(Redis(self.folder / "redis")), self.scanner.local
        (local / "classifier-bayes.conf").write_text(f'servers = "127.0.0.1:{redis.port}";\nmin_tokens = 1;\n')
        (local / "actions.conf").write_text(f"add_header = {self.add_header};\n")
        (local / "milter_headers.conf").write_text(self.headers)
        rule = f"config.regexp.FLAGGED = {{re = '/{FLAGGED}/P', score = {self.threshold + 0.1}}}"
        append(self.scanner.etc / "rspamd.local.lua", rule)

    def _set_up_dovecot(self):
        """Moves train rspamd, and the users can be listed."""
        folder = self.path(self.training_folder)
        controller = re.search(
            r'worker "controller" \{\s*bind_socket = "(.*)"', self.scanner.etc.joinpath("rspamd.conf").read_text()
        )[1]
        post = f'curl -s --noproxy "*" --data-binary @- http://{controller}/learn$1 >/dev/null'
        self.write(folder / "train", f"#!/bin/sh\nPATH=/usr/bin\n{post}\n").chmod(0o755)
        action = {"pipe": "pipe :copy", "execute": "execute :pipe"}[self.trains_by]
        for kind in ("spam", "ham"):
            script = f'require ["vnd.dovecot.{self.trains_by}", "copy"];\n{action} "train" ["{kind}"];\n'
            self.write(folder / f"{kind}.sieve", script)
        lines = (f"{user}@{DOMAIN}::65534:65534::{self.dovecot.homes}/{user}::\n" for user in USERS)
        users = self.write(self.folder / "users", "".join(lines))
        shared = f"sieve_plugins = sieve_imapsieve sieve_extprograms\nsieve_{self.trains_by}_bin_dir = {folder}"
        if self.version == "2.3":
            settings = f"""
userdb {{\ndriver = passwd-file\nargs = {users}\n}}
protocol imap {{\nmail_plugins = $mail_plugins imap_sieve\n}}
plugin {{
{shared}
imapsieve_mailbox1_name = Junk
imapsieve_mailbox1_causes = COPY
imapsieve_mailbox1_before = file:{folder}/spam.sieve
imapsieve_mailbox2_name = *
imapsieve_mailbox2_from = Junk
imapsieve_mailbox2_causes = COPY
imapsieve_mailbox2_before = file:{folder}/ham.sieve
{self.sieve_settings()}
}}"""
        else:
            settings = f"""
userdb passwd-file {{\npasswd_file_path = {users}\n}}
protocol imap {{\nmail_plugins {{\nimap_sieve = yes\n}}\n}}
{shared}
mailbox Junk {{\nsieve_script spam {{\ntype = before\ncause = copy\npath = {folder}/spam.sieve\n}}\n}}
imapsieve_from Junk {{\nsieve_script ham {{\ntype = before\ncause = copy\npath = {folder}/ham.sieve\n}}\n}}
{self.sieve_settings()}"""
        junk = "namespace inbox {\nmailbox Junk {\nauto = subscribe\n}\n}"
        (self.dovecot.etc / "conf.d/91-stack.conf").write_text(self.here(f"{settings}\n{junk}\n"))
        for script in self.root.rglob("*.sieve"):
            self.dovecot.call("sievec", "-c", self.dovecot.conf, script)

    def _copy_and_mount(self):
        self.copy = shutil.copytree(ROOT / "conf", self.folder / "awl-milter")
        call(self.copy / "stacks/make-token")
        for file in (self.copy / "report.conf", *self.copy.glob("stacks/*/*"), self.copy / "stacks/rspamd.conf"):
            file.write_text(self.here(file.read_text()))
        for service in self.services.values():
            for source, target, *_ in (volume.split(":") for volume in service.get("volumes", [])):
                if source.startswith("./"):
                    (target := self.path(target)).parent.mkdir(parents=True, exist_ok=True)
                    call("cp", "-a", self.folder / source, target)

    def here(self, text):
        """With our ports and paths for those of the containers."""
        ports = {"awl-guard:8894": self.site.guard_port, "awl-milter:8895": self.site.port}
        ports |= {"awl-milter:8896": self.report_port, "0.0.0.0:8896": self.report_port}
        for address, port in {**ports, self.rspamds_address: self.scanner.port}.items():
            text = text.replace(address, f"127.0.0.1:{port}")
        text = re.sub(_CONTAINERS_PATHS, f"{self.root}/", text)
        return text.replace("/etc/rspamd", str(self.scanner.etc)).replace("/etc/dovecot", str(self.dovecot.etc))

    def path(self, name):
        return self.root / self.here(name)

    def write(self, path, text):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def recipe(self, name):
        return (self.copy / "stacks" / self.name / name).read_text()

    def run_script(self, path):
        """As the container would at its start, where the servers' tools find their settings unaided."""
        assert os.access(path, os.X_OK)
        tools = "".join(
            f'{tool}() {{ command {tool} -c {self.dovecot.conf} "$@"; }}; ' for tool in ("doveconf", "sievec")
        )
        self.dovecot.call("env", f"MAIL_CONFIG={self.postfix.etc}", "sh", "-c", f"{tools}. {path}")

    def environment(self, name, **changes):
        service = self.services[name]
        lines = (self.copy / "stacks" / service["env_file"][0]).read_text().splitlines()
        values = dict(line.split("=", 1) for line in lines if line and not line.startswith("#"))
        values |= {**changes, **service["environment"]}
        return {**os.environ, **{name: self.here(value) for name, value in values.items()}}

    def start_serve(self, **changes):
        """`changes` are the admin's to settings.env."""
        if self.serve:
            self.serve.stop(signal.SIGKILL)
        self.serve = self.site.start(env=self.environment("awl-milter", **changes))

    def fetch_as_the_manual_says(self):
        arguments = re.search(r"(?s)DOVECOT doveadm (.*?) \|\n", (ROOT / "docs/stacks.rst").read_text())[1]
        command = [*self.dovecot.prefix, need("sh"), "-c", f"doveadm -c {self.dovecot.conf} {arguments}"]
        return subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout


class DockerMailserver(Stack):
    """One container. A folder of scripts files flagged mail, and users' own scripts may use pipe."""

    name, rspamds_address, headers = "docker-mailserver", "localhost:11332", "extended_spam_headers = true;"
    training_folder = "/usr/lib/dovecot/sieve-pipe"

    def sieve_settings(self):
        after = "/usr/lib/dovecot/sieve-global/after"
        rule = 'require "fileinto";\nif header :contains ["X-Spam", "X-Spam-Flag"] "yes" { fileinto "Junk"; }\n'
        self.write(self.path(after) / "spam_to_junk.sieve", rule)
        if self.version == "2.3":
            return f"sieve_extensions = +vnd.dovecot.pipe\nsieve_after = {after}/"
        return (
            f"sieve_extensions {{\nvnd.dovecot.pipe = yes\n}}\nsieve_script after {{\ntype = after\npath = {after}\n}}"
        )

    def follow_recipe(self):
        self.postfix.merge_main(self.here("rspamd_milter = inet:localhost:11332\nsmtpd_milters = $rspamd_milter"))
        edit(self.path("/awl-milter/rspamd/milter_headers.conf"), {"#local_headers": "local_headers"})  # for NAT
        for _ in range(2):  # a restart may run it again
            self.run_script(self.path("/awl-milter/stacks/docker-mailserver/patch"))


class Mailcow(Stack):
    """rspamd holds each user's threshold, and writes X-Spam-Flag. The last script files by that."""

    name, rspamds_address, training_folder = "mailcow", "rspamd:9900", "/usr/lib/dovecot/sieve"
    threshold = add_header = 8
    headers = """
use = ["spam-header", "x-spamd-result", "authentication-results"];
skip_local = false;
routines { spam-header { header = "X-Spam-Flag"; value = "YES"; } }
"""

    def sieve_settings(self):
        users = self.write(self.root / "users.sieve", "")
        rule = 'require "fileinto";\nif header :is "X-Spam-Flag" "YES" { fileinto "Junk"; }\n'
        site = self.write(self.root / "site.sieve", rule)
        if self.version == "2.3":
            return f"sieve_global_extensions = +vnd.dovecot.pipe\nsieve_after = {users}\nsieve_after2 = {site}"
        script = f"sieve_script after {{\ntype = after\npath = {site}\n}}"
        return f"sieve_global_extensions {{\nvnd.dovecot.pipe = yes\n}}\nsieve_pipe_socket_dir = sieve-pipe\n{script}"

    def follow_recipe(self):
        append(self.postfix.etc / "main.cf", self.recipe("extra.cf"))
        append(self.dovecot.conf, self.recipe(f"dovecot-{self.version}.conf"))
        self.run_script(self.path("/hooks/awl-milter"))


class Mailu(Stack):
    """The first script counts the stars in X-Spam-Level against the user's tolerance. Mail waits for milters."""

    name, rspamds_address, threshold = "mailu", "antispam:11332", 13
    trains_by, training_folder = "execute", "/conf/bin"
    headers = """
use = ["x-spamd-bar", "x-spam-level", "authentication-results"];
skip_local = false;
skip_authenticated = false;
"""

    def sieve_settings(self):
        over = 'spamtest :percent :value "gt" :comparator "i;ascii-numeric"'
        self.dovecot.file_by(f"""
require ["envelope", "fileinto", "spamtestplus", "relational", "comparator-i;ascii-numeric"];
if envelope :localpart "to" "lax" {{ stop; }}
if anyof ({over} "80", allof (envelope :localpart "to" "strict", {over} "10")) {{ fileinto "Junk"; stop; }}
""")
        stars = "sieve_spamtest_status_type = strlen\nsieve_spamtest_status_header = X-Spam-Level\n"
        if self.version == "2.3":
            extensions = "sieve_extensions = +spamtest +spamtestplus\nsieve_global_extensions = +vnd.dovecot.execute"
            return f"{stars}sieve_spamtest_max_value = 15\n{extensions}"
        extensions = "sieve_extensions {\nspamtest = yes\nspamtestplus = yes\n}\n"
        extensions += "sieve_global_extensions {\nvnd.dovecot.execute = yes\n}"
        return f"{stars}sieve_spamtest_score_max_value = 15\n{extensions}"

    def follow_recipe(self):
        self.postfix.merge_main("milter_default_action = tempfail")
        for line in self.recipe("postfix.cf").splitlines():
            if not line.startswith("#"):
                call("sh", "-c", f'{need("postconf")} -c {self.postfix.etc} -e "{line}"')
        include = f'.include(try=true,priority=1,duplicate=merge) "{self.copy}/rspamd/milter_headers.conf"'
        self.copy.chmod(0o755)  # this stands for the copy in overrides/rspamd
        append(self.scanner.local / "milter_headers.conf", include)
        append(self.dovecot.conf, self.recipe(f"dovecot-{self.version}.conf"))
        for folder in (self.path("/conf/"), self.path("/conf/awl-milter")):
            shutil.chown(folder, "nobody")


STACKS = {stack.name: stack for stack in (DockerMailserver, Mailcow, Mailu)}

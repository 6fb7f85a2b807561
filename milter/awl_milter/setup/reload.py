"""Has each server test its new settings with its own tools, and reload them if it runs.

Both raise OSError if the server refuses. The reloads are those that the systemd units use, so they work with
and without systemd. A copy of a server's folder names the original's pid file and ports; so a process is
reloaded only if it is known to have been started from the folder in question.
"""

import os
import signal
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from glob import escape, glob

from awl_milter.errors import ConfigError
from awl_milter.settings.ini import SYSTEM_FILE, load_config
from awl_milter.settings.sockets import Endpoint
from awl_milter.setup.changes import FileChange
from awl_milter.setup.folders import default_folder, is_default
from awl_milter.site import programs
from awl_milter.site.programs import attempt, find, same
from awl_milter.site.scanners import read_rspamd, rspamadm

_RELOADED, _STOPPED = "reloaded", "not running, so not reloaded"
_UNSEEN = "not reloaded, since its process was not found; if it runs on these settings, restart it"
_PATIENCE = 120


class Server(ABC):
    name: str

    def __init__(self, folder: str) -> None:
        self.folder = folder

    @abstractmethod
    def test(self) -> None: ...

    @abstractmethod
    def reload(self) -> str:
        """Says what became of it."""

    def _require(self, program: str, *arguments: str) -> None:
        """A server that has been removed has no opinion."""
        if (path := find(program)) and (done := attempt([path, *arguments], patience=_PATIENCE)).returncode:
            lines = [line.strip() for line in (done.stdout + done.stderr).splitlines() if line.strip()]
            raise OSError(f"{self.name} refuses: {'; '.join(lines[-4:]).rstrip('.') or 'its log says why'}")


class _Milter(Server):
    name = "awl-milter"

    def test(self) -> None:
        try:
            if os.path.exists(self.folder):
                load_config(self.folder)
        except ConfigError as error:
            raise OSError(f"{self.name} refuses: {error}") from None

    def reload(self) -> str:
        if not os.path.exists(self.folder):
            return _STOPPED
        milter = load_config(self.folder).milter
        pids = [pid for pid in map(programs.listener, (milter.socket, milter.guard_socket)) if pid and self._is(pid)]
        for pid in pids:
            os.kill(pid, signal.SIGHUP)
        return _RELOADED if pids else _UNSEEN if _answers(milter.socket) else _STOPPED

    def _is(self, pid: int) -> bool:
        if not {"serve", "guard"}.intersection(programs.arguments(pid)):
            return False
        ini = programs.option(pid, "--config") or programs.variable(pid, "AWL_MILTER_CONFIG") or SYSTEM_FILE
        return same(ini, self.folder)


class _Rspamd(Server):
    name = "rspamd"

    def test(self) -> None:
        if find("rspamadm"):
            self._require(*rspamadm(self.folder, "configtest"))

    def reload(self) -> str:
        sockets = read_rspamd(self.folder).sockets if find("rspamadm") else []
        if (usual := default_folder(self.name)) and not same(usual, self.folder):
            with suppress(OSError):
                if set(sockets).intersection(read_rspamd(usual).sockets):
                    return _UNSEEN
        for pid in filter(None, map(programs.listener, sockets)):
            # Under traffic its title grows by statistics, and is then read as several arguments.
            if " ".join(programs.arguments(pid)).startswith("rspamd: main"):
                programs.renew_workers(pid)
                return _RELOADED
        return _UNSEEN if any(map(_answers, sockets)) else _STOPPED


class _SpamAssassin(Server):
    name = "spamassassin"

    def test(self) -> None:
        """spamd runs on despite a rule that --lint dislikes, so only a word about our line counts."""
        if program := find("spamassassin"):
            done = attempt([program, "--lint", "-L", "-x", f"--siteconfigpath={self.folder}"], patience=_PATIENCE)
            if complaints := [line for line in done.stderr.splitlines() if "report_safe" in line]:
                raise OSError(f"{self.name} refuses: {complaints[0]}")

    def reload(self) -> str:
        usual = default_folder(self.name)
        pids = programs.running("spamd")
        pids = [pid for pid in pids if same(programs.option(pid, "--siteconfigpath") or usual, self.folder)]
        for pid in pids:
            programs.renew_workers(pid)
        return _RELOADED if pids else _UNSEEN


class _Amavis(Server):
    name = "amavis"
    _PID_FILE = "/run/amavis/amavisd.pid"

    @property
    def _program(self) -> str:
        return "amavisd" if find("amavisd") else "amavisd-new"

    def test(self) -> None:
        folders = () if is_default(self.name, self.folder) else ("/usr/share/amavis/conf.d", self.folder)
        paths = [path for folder in folders for path in sorted(glob(f"{escape(folder)}/*"))]
        paths = [path for path in paths if os.path.basename(path).replace("-", "_").replace("_", "").isalnum()]
        self._require(self._program, *(word for path in paths for word in ("-c", path)), "test-config")

    def reload(self) -> str:
        """Another instance is given its files one by one, and would not read a new one."""
        if not (is_default(self.name, self.folder) and programs.from_pid_file(self._PID_FILE, "amavis")):
            return _UNSEEN
        self._require(self._program, "reload")
        return _RELOADED


class _Dovecot(Server):
    name = "dovecot"

    @property
    def _file(self) -> str:
        return os.path.join(self.folder, "dovecot.conf")

    def test(self) -> None:
        self._require("doveconf", "-c", self._file, "-n")
        for script in glob(f"{escape(self.folder)}/awl-milter/*.sieve"):  # also those that an older Dovecot compiled
            if os.path.basename(script) in ("junk.sieve", "lifted.sieve", "report.sieve"):
                self._require("sievec", "-c", self._file, script)

    def reload(self) -> str:
        if not programs.dovecot_runs(self._file):
            return _STOPPED
        self._require("doveadm", "-c", self._file, "reload")
        time.sleep(1)  # doveadm only sends a signal
        if not programs.dovecot_runs(self._file):
            raise OSError("dovecot stopped when it was reloaded; its log says why. Start it again")
        return _RELOADED


class _Postfix(Server):
    name = "postfix"

    def test(self) -> None:
        self._require("postconf", "-c", self.folder, "-nx")
        self._require("postconf", "-c", self.folder, "-Mx")
        if programs.postfix_runs(self.folder):  # otherwise it would make the queue
            self._require("postfix", "-c", self.folder, "check")

    def reload(self) -> str:
        if not programs.postfix_runs(self.folder):
            return _STOPPED
        self._require("postfix", "-c", self.folder, "reload")
        return _RELOADED


def _answers(endpoint: Endpoint) -> bool:
    with suppress(OSError), endpoint.connect(2):
        return True
    return False


def servers_of(changes: list[FileChange]) -> list[Server]:
    """In the order in which to reload them. Postfix stops using a socket of Dovecot's before that goes."""
    return [
        kind(folder)
        for kind in (_Milter, _Postfix, _Rspamd, _SpamAssassin, _Amavis, _Dovecot)
        for folder in dict.fromkeys(change.folder for change in changes if change.server == kind.name)
    ]

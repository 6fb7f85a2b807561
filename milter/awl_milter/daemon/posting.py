"""Starts the process that takes reports over HTTP (web.py), and keeps it running.

In a process of its own, a flood can take neither the interpreter's lock nor the descriptors that mail needs. serve
holds the listening socket, so clients wait in its queue while that process starts. The process inherits serve's
blocked signals, and ends when its standard input does, however serve ends.
"""

import json
import os
import re
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from typing import NamedTuple

from awl.stores.errors import import_driver
from awl_milter.daemon.logs import Log
from awl_milter.errors import CommandError, ConfigError
from awl_milter.settings.declared import MilterOptions
from awl_milter.settings.sockets import Endpoint
from awl_milter.text import read_text

_TOKEN = re.compile(r"[\w.~+/=-]{16,1024}", re.ASCII)
_START = "import sys; sys.path[:] = sys.argv[2:]; from awl_milter.daemon.web import main; main(int(sys.argv[1]))"
_BACKLOG = 1024
_RESTART_AFTER = 1.0


class Intake(NamedTuple):
    spool: str
    token: str


def read_intake(options: MilterOptions) -> Intake | None:
    """None if report_listen is off. No error repeats report_token_file, where the token itself may stand by mistake."""
    if options.report_listen is None:
        return None
    for name in ("report_token_file", "report_spool"):
        if not getattr(options, name):
            raise ConfigError(f"[milter] report_listen needs {name}")
    try:
        token = read_text(os.path.expanduser(options.report_token_file)).partition("\n")[0].strip()
    except OSError as error:
        raise ConfigError(f"[milter] report_token_file cannot be read: {error.strerror}") from None
    except ValueError:
        token = ""
    if not _TOKEN.fullmatch(token):
        raise ConfigError(
            "[milter] report_token_file must start with a line of 16 to 1024 letters, digits or signs from ._~+/=- "
            "(openssl rand -hex 32 prints one)"
        )
    import_driver("tornado", "http")
    return Intake(options.report_spool, token)


class ReportListener:
    def __init__(self, endpoint: Endpoint, intake: Intake, log: Log) -> None:
        try:
            os.makedirs(intake.spool, 0o700, exist_ok=True)
        except OSError as error:
            raise CommandError(f"cannot make the report_spool {intake.spool}: {error.strerror}") from None
        where, family = f"{endpoint.host}:{endpoint.port}", socket.AF_INET6 if endpoint.ipv6 else socket.AF_INET
        try:
            self._socket = socket.create_server(
                (endpoint.host, endpoint.port), family=family, backlog=_BACKLOG, dualstack_ipv6=endpoint.host == "::"
            )
        except (OSError, ValueError) as error:
            raise CommandError(f"cannot take reports on {where}: {getattr(error, 'strerror', error)}") from None
        self._intake, self._log = intake, log
        self._child: subprocess.Popen[bytes] | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._keep_running, name="http", daemon=True)
        self._thread.start()
        log.info(f"taking reports over HTTP on {where}")

    def configure(self, intake: Intake) -> None:
        with self._lock:
            self._intake = intake
            self._tell()

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            if self._child and self._child.stdin:
                self._child.stdin.close()
        self._thread.join(2)

    def _tell(self) -> None:
        """Through a pipe, since others can read a process's arguments."""
        if self._child and self._child.stdin:
            with suppress(OSError, ValueError):  # it has ended, and the next one is told
                self._child.stdin.write(f"{json.dumps(self._intake)}\n".encode())

    def _keep_running(self) -> None:
        while True:
            try:
                cause = f"it ended with status {self._run()}"
            except OSError as error:
                cause = str(error)
            if self._closed.is_set():
                return
            self._log.rarely("http", f"the server for reports over HTTP is started again: {cause}")
            self._closed.wait(_RESTART_AFTER)

    def _run(self) -> int:
        descriptor, pipe = self._socket.fileno(), subprocess.PIPE
        command = [sys.executable, "-c", _START, str(descriptor), *sys.path]
        with self._lock:
            if self._closed.is_set():
                return 0
            self._child = subprocess.Popen(command, bufsize=0, stdin=pipe, stdout=pipe, pass_fds=[descriptor])
            self._tell()
        with self._child as child:
            for line in child.stdout or ():
                self._log.warning(line.decode(errors="replace").rstrip())
        return child.returncode

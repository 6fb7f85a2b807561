"""A milter's life: listen, tell systemd, reload on HUP, and drain on TERM or INT."""

import os
import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

from awl.stores.errors import StoreError
from awl_milter.daemon import libmilter
from awl_milter.daemon.callbacks import register
from awl_milter.daemon.expiring import DailyExpiry
from awl_milter.daemon.logs import Log
from awl_milter.daemon.session import Service
from awl_milter.errors import CommandError
from awl_milter.settings.declared import Config, MilterOptions
from awl_milter.settings.ini import load_config
from awl_milter.settings.sockets import Endpoint
from awl_milter.text import printable

_RELOADED = ("stop_timeout", "log", "syslog_socket", "report_spool", "report_token_file", "expire_days")


def run(
    make_service: Callable[[Config, Log], Service], config: Config, endpoint: Endpoint, *, expires: bool = False
) -> NoReturn:
    with libmilter.held_back():
        events = libmilter.Events()
        log = Log(config.milter)
        service = make_service(config, log)
        register(service, endpoint)
        libmilter.listen(endpoint, config.milter)
    libmilter.start(events)
    log.info(f"{service.name} is listening on {endpoint}")
    _notify("READY=1")
    expiry = DailyExpiry(service) if expires else None

    while (arrived := events.wait()) == {signal.SIGHUP}:
        with libmilter.held_back():
            _reload(service, config.milter)

    _notify("STOPPING=1")
    if expiry:
        expiry.close()
    if libmilter.ENDED in arrived:
        log.warning("libmilter stopped listening; its reason is in the system log")
    if unfinished := service.in_hand.drain(service.config.milter.stop_timeout):
        log.warning(f"{unfinished} unfinished messages are left to the mail server's default action")
    if endpoint.path:
        with suppress(OSError):
            os.unlink(endpoint.path)
    service.close()
    log.info("stopped")
    log.close()
    # libmilter's threads cannot be joined, and would call into an interpreter that is shutting down.
    os._exit(1 if libmilter.ENDED in arrived else 0)


def _reload(service: Service, at_start: MilterOptions) -> None:
    _notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
    try:
        config = load_config(service.config.path)
        service.reload(config)
        service.log.configure(config.milter)
    except Exception as error:
        cause = error if isinstance(error, CommandError | StoreError) else repr(error)
        status = printable(f"keeping the old settings: {cause}")
        service.log.warning(status)
    else:
        new, status = config.milter, ""
        if replace(at_start, **{name: getattr(new, name) for name in _RELOADED}) != new:
            status = "a change to a socket or to metrics needs a restart"
            service.log.warning(status)
        service.log.info("reloaded the settings")
    _notify(f"READY=1\nSTATUS={status}")


def _notify(state: str) -> None:
    """systemd's sd_notify(3)."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.settimeout(1)
            systemd.sendto(state.encode(), "\0" + path[1:] if path[0] == "@" else path)

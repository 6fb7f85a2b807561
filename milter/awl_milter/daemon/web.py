"""The process that takes POST /report/KIND?by=USER into the spool. posting.py starts it.

Each line of its standard input gives the spool and the token. Each line of its output is a warning for the log.
Neither a warning nor an answer repeats any part of a request, since a client may put the token anywhere.

A connection carries one request, and has a few seconds for it. When there are too many, the oldest goes, so that
idle ones cannot keep a report out. Reports are written one at a time, which keeps their order and the spool's limits.
"""

import asyncio
import hmac
import json
import logging
import os
import socket
import sys
import time
from contextlib import suppress
from http import HTTPStatus
from typing import Any

from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream
from tornado.web import Application, RequestHandler, stream_request_body

from awl_milter.daemon import spool

_MOST_CONNECTIONS = 256
_SECONDS = 5
_LARGEST_BODY = 1 << 20
_LARGEST_HEAD = 16 << 10
_TOO_LARGE = f"the body is over 1 MB; send only the first {spool.KEPT_BYTES >> 10} KB of the message"
_QUIET_SECONDS = 60
_NICENESS = 5

_quiet_until: dict[int, float] = {}


def _warn(status: int, client: str | None, reason: str) -> None:
    """For each status at most once a minute, so that a flood gives serve nothing to do."""
    if (now := time.monotonic()) >= _quiet_until.get(status, now):
        _quiet_until[status] = now + _QUIET_SECONDS
        with suppress(OSError):
            os.write(1, os.fsencode(f"a report over HTTP from {client} is refused with {status}: {reason}\n"))


@stream_request_body
class _Handler(RequestHandler):
    """A body of a permitted size is read even if it will be refused, or its client could miss the answer."""

    def prepare(self) -> None:
        self._start, self._size = bytearray(), 0
        with suppress(ValueError):  # Tornado refuses that
            if int(self.request.headers.get("Content-Length", "0")) > _LARGEST_BODY:
                self._refuse(413, _TOO_LARGE)

    def data_received(self, chunk: bytes) -> None:
        self._start += chunk[: spool.KEPT_BYTES - len(self._start)]
        self._size += len(chunk)
        if self._size > _LARGEST_BODY and self.get_status() != 413:
            self._refuse(413, _TOO_LARGE)

    def get(self) -> None:
        """This lets a client try its token without making a report."""
        if self._admits():
            self.set_status(204)

    def post(self) -> None:
        if not self._admits():
            return
        kind = self.request.path.removeprefix("/report/")
        if kind not in spool.KINDS:
            self._refuse(404, f"the path must be /report/KIND, with one of {', '.join(spool.KINDS)}")
        elif (by := self._user()) is None:
            self._refuse(400, "by must be one login of 1 to 200 bytes of UTF-8, with no slash or control character")
        elif not self._start:
            self._refuse(400, "the body must be the message, and is empty")
        else:
            self._keep(kind, by)

    def _admits(self) -> bool:
        scheme, _, token = self.request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer" and hmac.compare_digest(token.strip().encode(), self.settings["token"].encode()):
            return True
        self.set_header("WWW-Authenticate", "Bearer")
        self._refuse(401, "the token is wrong or missing")
        return False

    def _user(self) -> str | None:
        with suppress(ValueError):  # there is not exactly one, or it is not UTF-8
            (raw,) = self.request.query_arguments.get("by", [])
            if (by := raw.decode()).strip() and by.isprintable() and "/" not in by and len(raw) <= 200:
                return by
        return None

    def _keep(self, kind: str, by: str) -> None:
        try:
            spool.add(self.settings["spool"], kind, by, bytes(self._start))
        except spool.Full as error:
            self._refuse(429, str(error))
        except OSError as error:
            self._refuse(507, f"cannot write to the report_spool: {error.strerror}")
        else:
            self.set_status(204)

    def _refuse(self, status: int, reason: str) -> None:
        _warn(status, self.request.remote_ip, reason)
        self.set_status(status)
        self.finish(f"{reason}\n")

    def set_default_headers(self) -> None:
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.set_header("Connection", "close")
        self.set_header("Server", "awl-milter")

    def write_error(self, status_code: int, **details: Any) -> None:
        fault = f"internal error ({details['exc_info'][0].__name__})" if "exc_info" in details else "internal error"
        self._refuse(status_code, "a report must be a POST" if status_code == 405 else fault)


class _Server(HTTPServer):
    """Tornado does not limit its connections, and drops a slow client without a word."""

    def initialize(self, *arguments: Any, **options: Any) -> None:
        super().initialize(*arguments, **options)
        self._open: dict[IOStream, tuple[str, asyncio.TimerHandle]] = {}

    def handle_stream(self, stream: IOStream, address: tuple[Any, ...]) -> None:
        if len(self._open) >= _MOST_CONNECTIONS:
            self._hang_up(next(iter(self._open)), 503, "there are too many connections")
        late = f"the request took over {_SECONDS} seconds"
        self._open[stream] = (
            address[0],
            asyncio.get_running_loop().call_later(_SECONDS, self._hang_up, stream, 408, late),
        )
        super().handle_stream(stream, address)

    def on_close(self, server_conn: Any) -> None:
        super().on_close(server_conn)
        if known := self._open.pop(server_conn.stream, None):
            known[1].cancel()

    def _hang_up(self, stream: IOStream, status: int, reason: str) -> None:
        client, timer = self._open.pop(stream)
        timer.cancel()
        if not stream.closed():
            _warn(status, client, reason)
            head = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nContent-Length: {len(reason) + 1}"
            with suppress(OSError):
                stream.socket.send(f"{head}\r\nConnection: close\r\n\r\n{reason}\n".encode())
            stream.close()


async def _serve(listening: socket.socket) -> None:
    application, orders = Application([(".*", _Handler)]), asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(orders), sys.stdin)
    # The handler limits the body, since it can say why.
    server = _Server(application, no_keep_alive=True, max_header_size=_LARGEST_HEAD, max_body_size=sys.maxsize)
    async for line in orders:
        is_first = "token" not in application.settings
        application.settings["spool"], application.settings["token"] = json.loads(line)
        if is_first:
            server.add_socket(listening)


def main(descriptor: int) -> None:
    logging.disable()  # Tornado would quote a malformed Authorization header
    with suppress(OSError):
        os.nice(_NICENESS)
    listening = socket.socket(fileno=descriptor)
    listening.setblocking(False)
    asyncio.run(_serve(listening))

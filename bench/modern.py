"""Speed on today's mail with its real score headers, under the settings that `setup` gives a new list."""

import itertools
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from bench.common import FILE, HERE, Result, medians, megabytes, report, scratch, unzipped
from tests.support.databases import Postgresql
from tests.support.mtas import Postfix
from tests.support.process import Process, free_port, listens
from tests.support.releases import VERSION_1_2, check_out, program
from tests.support.site import Site

SETUP = {
    "awl": {"model": "reputation", "origin": "trusted", "count_once": "yes"},
    "action": {"rewrite_spam_headers": "rescued", "mark_own_mail": "no"},
    "store": {"recipient_delimiter": "+"},
}
_WARM_UP, _ROUNDS, _IN_A_ROW = 2000, 100, 20
_COMMIT_MICROSECONDS = 20_000


def _messages(mail: Path) -> list[bytes]:
    return re.split(rb"(?m)^From MAILER-DAEMON .*\n", unzipped(mail))[1:]


def _fields(raw: bytes) -> list[list[str]]:
    lines = re.split(r"\n(?![ \t])", raw.decode("latin-1").partition("\n\n")[0])
    return [line.split(": ", 1) for line in lines if ": " in line]


def through_postfix(mail: list[bytes], folder: Path, stack: ExitStack) -> Iterator[Result]:
    site = stack.enter_context(Site(folder / "site")).configure(**SETUP)
    serve = site.start()
    peer = Process([sys.executable, HERE / "baseline_milter.py", f"unix:{folder}/peer"], folder / "peer.log")
    stack.callback(peer.wait_until(lambda: listens(folder / "peer")).stop, signal.SIGKILL)
    old_site = stack.enter_context(Site(folder / "old")).configure(**SETUP)
    command = [*program(check_out(VERSION_1_2, folder / "release")), "serve", "--config", old_site.ini]
    release = Process(command, folder / "release.log")
    stack.callback(release.wait_until(lambda: "is listening" in release.log).stop, signal.SIGKILL)
    sockets = {
        "ours": f"inet:127.0.0.1:{site.port}",
        "1.2": f"inet:127.0.0.1:{old_site.port}",
        "peer": f"unix:{folder}/peer",
    }
    ports = {name: free_port() for name in sockets}
    milters = {ports[name]: socket for name, socket in sockets.items()}
    postfix = stack.enter_context(Postfix(folder / "postfix", "", milters, keep_mail=False))

    def sending(port: int) -> Callable[[], object]:
        client, messages = stack.enter_context(postfix.smtp(port=port)), iter(mail)
        return lambda: postfix.submit(client, next(messages))

    actions = {name: sending(port) for name, port in ports.items()}
    medians(actions, _WARM_UP // _IN_A_ROW, _IN_A_ROW)
    times = medians(actions, _ROUNDS, _IN_A_ROW)
    if (judged := serve.log.count(" prescore=")) < 0.95 * (_WARM_UP + _ROUNDS * _IN_A_ROW):
        raise click.ClickException(f"the milter judged only {judged} messages")
    detail = f"{times['ours'] * 1000:.2f} ms against {times['peer'] * 1000:.2f} ms"
    yield Result("a message through Postfix, TCP", times["ours"] / times["peer"], detail, at_most=1.5)
    yield Result(
        "the same, to release 1.2", times["ours"] / times["1.2"], f"1.2: {times['1.2'] * 1000:.2f} ms", at_most=1
    )
    yield Result("serve after that, MB", megabytes(serve.child.pid))


def on_slow_postgresql(mail: list[bytes], folder: Path, stack: ExitStack) -> Iterator[Result]:
    server = stack.enter_context(Postgresql(folder / "postgresql", durable=True))
    url = server.empty_store()
    site = stack.enter_context(Site(folder / "site")).configure(**SETUP).configure(store={"url": url, "timeout": 10})
    # The server's own commit_delay would let commits share one wait, which a slow link to a standby does not.
    site.run("replay", "--learn", site.write("first.eml", mail[0]))
    for statement in (
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN "
        "IF current_setting('slow.waited', true) IS DISTINCT FROM 'yes' THEN "
        f"PERFORM set_config('slow.waited', 'yes', true), pg_sleep({_COMMIT_MICROSECONDS / 1e6}); "
        "END IF; RETURN NULL; END $$",
        "CREATE CONSTRAINT TRIGGER slow AFTER INSERT OR UPDATE OR DELETE ON awl_records_v1 "
        "INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()",
    ):
        server.sql(url, statement)
    site.start()
    messages = iter(mail[1:])

    def send(batch: list[Any]) -> None:
        with site.connect() as client:
            for fields in batch:
                if "store-error" in client.send(fields).added["X-AWL-Status"]:
                    raise click.ClickException("the store failed")

    def rate(at_once: int) -> float:
        batches = [list(map(_fields, itertools.islice(messages, 100))) for _ in range(at_once)]
        started = time.perf_counter()
        with ThreadPoolExecutor(at_once) as pool:
            list(pool.map(send, batches))
        return 100 * at_once / (time.perf_counter() - started)

    rate(8)
    one, eight = (sum(rates) / 3 for rates in zip(*((rate(1), rate(8)) for _ in range(3)), strict=True))
    detail = f"{eight:.0f} against {one:.0f} a second"
    yield Result("8 at once on a PostgreSQL with 20 ms commits", eight / one, detail, at_least=5)


@click.command()
@click.argument("mail", type=FILE)
@click.option("--only", multiple=True, type=click.Choice(["postfix", "postgresql"]))
def modern(mail: Path, only: tuple[str, ...]) -> None:
    """Time what setup installs. MAIL is an mbox of 4,000 messages or more, as a scanner left them."""
    parts = {"postfix": through_postfix, "postgresql": on_slow_postgresql}

    def results() -> Iterator[Result]:
        for name in only or parts:
            with scratch() as folder, ExitStack() as stack:
                yield from parts[name](_messages(mail), folder, stack)

    report(results())

"""Speed and memory, each against its target. Times are ratios to a peer in the same run."""

from __future__ import annotations

import itertools
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from email.utils import formatdate
from functools import partial
from pathlib import Path
from typing import Any

import click

from awl.history import SITE, Entry, EntrySlot
from awl.key import network_base
from awl.network import parse_ip
from awl.stores.base import chunks
from awl.stores.dbm.lmdb_store import LmdbStore
from bench.common import (
    FILE,
    HERE,
    Result,
    medians,
    megabytes,
    peak_megabytes,
    report,
    scratch,
    sender,
    typical_headers,
    unzipped,
)
from tests.support.mail import as_bytes
from tests.support.mail import mbox as as_mbox
from tests.support.mtas import Postfix, Sendmail
from tests.support.process import BIN, Process, free_port, listens, need
from tests.support.site import Site

_Part = Callable[[Path, ExitStack], Iterator[Result]]


def _run(*command: object) -> None:
    subprocess.run(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)


def _baseline(socket: Path, stack: ExitStack) -> None:
    process = Process([sys.executable, HERE / "baseline_milter.py", f"unix:{socket}"], f"{socket}.log")
    stack.callback(process.wait_until(lambda: listens(socket)).stop, signal.SIGKILL)


def _sending(server: Any, port: int, stack: ExitStack) -> Callable[[], object]:
    client = stack.enter_context(server.smtp(port=port))
    mail = itertools.cycle([as_bytes(typical_headers(random.randrange(500))) for _ in range(1000)])
    return lambda: server.submit(client, next(mail))


def _against(work: str, times: dict[str, float], ours: str, peer: str, **target: float) -> Result:
    detail = f"{times[ours] * 1000:.2f} ms against {times[peer] * 1000:.2f} ms"
    return Result(work, times[ours] / times[peer], detail, **target)


def _added_in_spamassassin(folder: Path) -> dict[str, float]:
    """What each plugin adds to a message's time, on the same kind of mail."""
    count, fresh = 1000, (folder / f"state{number}" for number in itertools.count())
    dates = (("Date", formatdate(1.79e9 + number)) for number in range(count))  # by which TxRep tells messages apart
    (path := folder / "mbox").write_bytes(as_mbox(*([*typical_headers(random.randrange(500)), date] for date in dates)))

    def scan(plugin: str) -> None:
        _run(HERE / "spamassassin.pl", plugin, next(fresh), path)

    times = medians({plugin: partial(scan, plugin) for plugin in ("none", "awl", "txrep")}, 5)
    return {plugin: (times[plugin] - times["none"]) / count for plugin in ("awl", "txrep")}


def through_postfix(folder: Path, stack: ExitStack) -> Iterator[Result]:
    sites = {name: stack.enter_context(Site(folder / name)) for name in ("TCP", "unix", "reputation", "tmpfs")}
    sites["reputation"].configure(awl={"model": "reputation"})
    sites["tmpfs"].configure(store={"url": stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")) + "/list"})
    milters = {name: f"unix:{folder}/{name}.socket" for name in ("peer", "unix", "reputation", "tmpfs")}
    for name in sites.keys() - {"TCP"}:
        sites[name].configure(milter={"socket": milters[name]}).start()
    milters["TCP"] = f"inet:127.0.0.1:{sites['TCP'].port}"
    idle = megabytes(sites["TCP"].start().child.pid)
    _baseline(folder / "peer.socket", stack)
    ports = {name: free_port() for name in milters}
    postfix = Postfix(folder / "postfix", "", {ports[name]: milters[name] for name in milters}, keep_mail=False)
    stack.enter_context(postfix)
    with ExitStack() as connections:
        times = medians({name: _sending(postfix, port, connections) for name, port in ports.items()}, 100, 20)
    for name in ("unix", "TCP"):
        yield _against(f"a message through Postfix, {name}", times, name, "peer", at_most=1.2)
    yield _against("  unix, with the store on tmpfs", times, "tmpfs", "peer")
    yield _against("  unix, with model = reputation", times, "reputation", "peer")
    added = {name: times[name] - times["peer"] for name in ("unix", "reputation")} | _added_in_spamassassin(folder)
    yield _against("time added, to AWL's in SpamAssassin", added, "unix", "awl", at_most=0.5)
    yield _against("the same with model = reputation, to TxRep's", added, "reputation", "txrep", at_most=0.5)

    for number in range(50):
        (folder / f"{number}.eml").write_bytes(as_bytes(typical_headers(number)))

    def flood(port: int) -> None:
        command = [need("smtp-source"), "-d", "-m40", "-fann@example.com", "-tbo@example.test", "-Mclient.example.com"]
        clients = [subprocess.Popen([*command, "-F", folder / f"{n}.eml", f"127.0.0.1:{port}"]) for n in range(50)]
        if any([client.wait() for client in clients]):  # noqa: C419
            raise click.ClickException("Postfix refused a message")
        while any(
            path.is_file() for name in ("incoming", "active") for path in (postfix.folder / "queue" / name).iterdir()
        ):
            time.sleep(0.01)

    times = medians({name: partial(flood, ports[name]) for name in ("peer", "unix", "TCP")}, 5)
    for name in ("unix", "TCP"):
        detail = f"{2000 / times[name]:.0f} against {2000 / times['peer']:.0f}"
        yield Result(
            f"messages a second over 50 connections, {name}", times["peer"] / times[name], detail, at_least=0.7
        )
    for site in (sites["TCP"], sites["unix"]):
        if (learned := sum(count for count, _ in site.entries().values())) != 12_000:
            raise click.ClickException(f"the milter learned {learned} of 12,000 messages")
    yield Result("idle serve, MB", idle, at_most=40)


def through_sendmail(folder: Path, stack: ExitStack) -> Iterator[Result]:
    site = stack.enter_context(Site(folder / "site"))
    site.start()
    _baseline(folder / "peer", stack)
    unsafe = "define(`confDONT_BLAME_SENDMAIL', `TrustStickyBit')"  # the scratch folder is below /tmp
    sockets = {"peer": f"local:{folder}/peer", "ours": f"inet:{site.port}@127.0.0.1"}
    servers = {
        name: stack.enter_context(
            Sendmail(folder / f"mta-{name}", f"{unsafe}INPUT_MAIL_FILTER(`m', `S={socket}, F=T')")
        )
        for name, socket in sockets.items()
    }
    times = medians({name: _sending(server, server.port, stack) for name, server in servers.items()}, 300)
    yield _against("a message through Sendmail, TCP", times, "ours", "peer", at_most=2)


def replaying(mail: Path, peer: Path, folder: Path, stack: ExitStack) -> Iterator[Result]:
    (mbox := folder / "mbox").write_bytes(unzipped(mail))
    fresh = (folder / str(number) for number in itertools.count())

    def command(model: str, path: Path) -> list[object]:
        ini = Site(next(fresh)).configure(awl={"model": model}).ini
        return [BIN / "awl-milter", "replay", "--config", ini, "--learn", "--json", path]

    def replay(model: str) -> None:
        _run(*command(model, mbox))

    ours = {model: partial(replay, model) for model in ("awl", "reputation")}
    times = medians({**ours, "peer": lambda: _run(peer, "awl", next(fresh), mbox)}, 7)
    yield _against("replay --learn --json, times as fast", times, "peer", "awl", at_least=30)
    yield _against("the same with model = reputation, against awl", times, "awl", "reputation", at_least=0.4)
    _run(*(last := command("reputation", mbox)))
    room = Path(str(last[3])).with_name("list").stat().st_size
    yield Result("  its LMDB file, bytes a message", room / (b"\n" + mbox.read_bytes()).count(b"\nFrom "))
    (large := folder / "large").write_bytes(mbox.read_bytes() * 10)
    small, big = (peak_megabytes(command("awl", path)) for path in (mbox, large))
    yield Result(
        "replay's memory on ten times the mail", big / small, f"{big:.1f} MB against {small:.1f} MB", at_most=1.05
    )


def entries(count: int) -> Iterator[Entry]:
    now = time.time()
    for address, ip in map(sender, range(count)):
        yield Entry(EntrySlot(SITE, address, network_base(parse_ip(ip))), 3, round(random.uniform(-5, 30), 3), now)


def listing(folder: Path, stack: ExitStack) -> Iterator[Result]:
    from awl.stores.dbm.berkeley import BerkeleyFile
    from awl.stores.dbm.formats import TOTAL, pack

    path = folder / "list"
    keyed = ((entry.slot.key.encode(), pack(entry)) for entry in entries(300_000))
    BerkeleyFile.write_new(str(path), 0o600, (pair for k, (n, total) in keyed for pair in ((k, n), (k + TOTAL, total))))
    programs = {"ours": BIN / "sa-awl", "peer": need("/usr/bin/sa-awl")}
    if len({subprocess.check_output([program, path]) for program in programs.values()}) != 1:
        raise click.ClickException("the two sa-awl commands print different lines")
    times = medians({name: partial(_run, program, path) for name, program in programs.items()}, 11)
    yield _against("sa-awl on 300,000 entries, times as fast", times, "peer", "ours", at_least=1)
    yield Result("its memory, MB", peak_megabytes([programs["ours"], path]), at_most=60)


def large_list(folder: Path, stack: ExitStack) -> Iterator[Result]:
    def sending(count: int) -> Callable[[], object]:
        site = stack.enter_context(Site(folder / str(count))).configure(
            milter={"socket": f"unix:{folder}/{count}.socket"}
        )
        with closing(LmdbStore(site.config.store.url)) as store:
            # In key order, which is far quicker to write.
            for numbers in chunks(sorted(range(count), key=lambda number: number * 2654435761 % 2**32), 50_000):
                slots = (EntrySlot(SITE, address, ip.rsplit(".", 2)[0]) for address, ip in map(sender, numbers))
                with store.table(write=True) as table:
                    for slot in slots:
                        table.put(Entry(slot, 3, 12.345, 1.7e9))
        site.start()
        client = stack.enter_context(site.connect())
        mail = iter([typical_headers(random.randrange(2 * count)) for _ in range(3000)])  # half are new
        return lambda: client.send(next(mail))

    times = medians({"small": sending(100_000), "large": sending(10_000_000)}, 3000)
    yield _against("a message with 10 million entries, to 100,000", times, "large", "small", at_most=1.5)


@click.command()
@click.argument("mail", type=FILE)
@click.option("--peer", type=FILE, default=HERE / "spamassassin.pl", help="Another driver for SpamAssassin.")
@click.option("--only", multiple=True, type=click.Choice(["postfix", "sendmail", "replay", "sa-awl", "large"]))
def speed(mail: Path, peer: Path, only: tuple[str, ...]) -> None:
    """Time everything against its peer. MAIL is an mbox whose messages have an X-Spam-Score."""
    parts: dict[str, _Part] = {
        "postfix": through_postfix,
        "sendmail": through_sendmail,
        "replay": partial(replaying, mail, peer),
        "sa-awl": listing,
        "large": large_list,
    }

    def results() -> Iterator[Result]:
        for name in only or parts:
            with scratch() as folder, ExitStack() as stack:
                yield from parts[name](folder, stack)

    report(results())

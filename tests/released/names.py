"""Records the names that a release offers to programs: python -m tests.released.names COMMIT.

Header fields and JSON keys are those that the release really writes for the mail below.
"""

import json
import re
import signal
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from awl_milter.daemon.client import MilterClient
from awl_milter.settings.sockets import Endpoint
from tests.released.used_site import AWAY, HOME, Letter, address
from tests.support.mail import as_bytes, received
from tests.support.process import Process, call, free_port
from tests.support.releases import check_out, program

HERE = Path(__file__).parent
SIGNED = ("Authentication-Results", "mx.example.net; dkim=pass header.d=example.com")
ANN, PEST = Letter("ann@example.com", proven=True), Letter("pest@pest.example", 3, ip=AWAY, look="Pills")
LETTERS = [
    *(Letter(f"friend{n}@friends{n}.example", proven=n % 2 == 0) for n in range(40)),
    *(Letter(f"a{n}@pills.example", 12, ip=AWAY, look="Pills") for n in range(40)),
    *[ANN, PEST] * 4,
    ANN._replace(score=7),
    ANN._replace(ip="198.18.0.1"),
    ANN._replace(sender="cy@example.com", ip=HOME, newsletter=True),
    PEST._replace(sender="new@pills.example"),
]
SITES = {
    "awl": "[action]\nrewrite_spam_headers = yes\n[store]\nper_recipient = yes\n",
    "reputation": "[awl]\nmodel = reputation\n[store]\n",
    "signed": "[dkim]\nauthserv_ids = mx.example.net\n[awl]\nmodel = reputation\ndistinguish_signed = yes\n[store]\n",
}


def mail():
    yield from ([SIGNED] * one.proven + one.headers() for one in LETTERS)
    for origin in (HOME, HOME, "198.18.0.1", "198.19.0.1"):  # through a mailing list
        yield [received("192.0.2.1"), *Letter("di@list.example", ip=origin, newsletter=True).headers()]
    yield [("From", "unscanned@example.com")]


def header_fields(added):
    for header, value in added.items():
        yield f"header {header}"
        if header.startswith("X-AWL"):
            words = re.findall(r"(?:^|\s)([\w.-]+)=", re.sub(r"\([^)]*\)", "", value))
            yield from (f"header {header} {word}" for word in words)


def json_keys(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from (f"{path} {key}", *json_keys(inner, f"{path} {key}"))
    elif isinstance(value, list):
        for inner in value:
            yield from json_keys(inner, path)


def written(command, declared, folder, settings):
    """What one site's milter and commands write."""
    folder.mkdir()
    port, ini = free_port(), folder / "ini"
    ini.write_text(f"{settings}url = {folder}/list\n[milter]\nsocket = inet:{port}@127.0.0.1\n")
    for number, headers in enumerate(mail()):
        (folder / f"{number:03}.eml").write_bytes(as_bytes([("Delivered-To", address("bo")), *headers]))
    (folder / "pest").write_bytes(PEST.saved())

    def run(*arguments):
        return call(*command, *arguments, "--config", ini)

    def keys(name, *arguments):
        if f"flag awl-milter {name} --json" in declared:
            for line in run(name, "--json", *arguments).splitlines():
                yield from json_keys(json.loads(line), f"json {name}")

    def deliver(messages):
        for headers in messages:
            with closing(MilterClient(Endpoint.parse(f"inet:{port}@127.0.0.1"))) as client:
                client.begin([address("bo")])
                yield from header_fields(client.finish(headers).added)

    with Process([*command, "serve", "--config", ini], folder / "log") as serve:
        serve.wait_until(lambda: "is listening" in serve.log)
        yield from deliver(mail())
        if "flag awl-milter learn --by" in declared:
            run("learn", "--by", address("bo"), "--spam", folder / "pest")
        run("block", "pest@blocked.example")
        run("welcome", "ann@welcomed.example")
        ordered = Letter("pest@blocked.example"), Letter("ann@welcomed.example", 7, proven=True)
        yield from deliver(one.headers() for one in (PEST, *ordered))
        assert serve.stop(signal.SIGTERM) == 0
    yield from keys("replay", *sorted(folder.glob("*.eml")))
    yield from keys("stats")
    for what in ("changes", "orders", "reports", *["traits"] * ("reputation" in settings)):
        yield from keys("list", what)


def names(source, scratch):
    declared = set(call(sys.executable, HERE / "declared.py", source).splitlines())
    return declared.union(*(written(program(source), declared, scratch / name, ini) for name, ini in SITES.items()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = names(check_out(sys.argv[1], Path(scratch, "source")), Path(scratch))
    (HERE / sys.argv[1] / "names.txt").write_text("".join(f"{name}\n" for name in sorted(found)))

"""A site that has run the reputation model for a while: the mail that it got, and what people said of it.

Since 1.2, a release's archive holds one in used/KIND for each kind of store: the store, and the delivered copies.
Each sender has a domain of their own and each report a user of its own, so that one can be taken back alone.
"""

import signal
import subprocess
import uuid
from contextlib import closing
from typing import NamedTuple

from awl_milter.daemon.client import MilterClient
from awl_milter.settings.sockets import Endpoint
from tests.support.mail import as_bytes, received
from tests.support.process import Process, free_port

HOME, AWAY = "198.51.100.7", "203.0.113.9"


class Letter(NamedTuple):
    sender: str
    score: float = 0
    to: str = "bo"
    proven: bool = False
    ip: str = HOME
    look: str = ""
    """Names the rules and headers that a campaign's messages share."""
    newsletter: bool = False

    def headers(self):
        """Of a new message."""
        domain = self.sender.partition("@")[2]
        marks = [f"{self.look}{letter}" for letter in "ABCDEF"] if self.look else []
        rules = ",".join(["HTML_MESSAGE", *["DKIM_VALID_AU"] * self.proven, *map(str.upper, marks)])
        verdict = "Yes" if self.score >= 5 else "No"
        return [
            received(self.ip),
            ("X-Spam-Status", f"{verdict}, score={self.score:.1f} required=5.0 tests={rules}"),
            ("From", self.sender),
            ("To", address(self.to)),
            ("Subject", "Hello"),
            ("Message-ID", f"<{uuid.uuid4().int % 10**20:020}@{domain}>"),
            *[("List-Id", f"<weekly.{domain}>")] * self.newsletter,
            *[(f"X-{mark}", "1") for mark in marks],
        ]

    def saved(self):
        return as_bytes([("Delivered-To", address(self.to)), *self.headers()])


class Report(NamedTuple):
    letter: Letter
    kind: str
    by: str | None
    """None is the admin."""

    @property
    def options(self):
        return ["--by", address(self.by)] if self.by else []


def address(user):
    return f"{user}@example.test"


PROVEN = Letter("ann@proven.example", proven=True)
UNPROVEN = Letter("ann@unproven.example")
HEIR = Letter("ann@heir.example")
NEWSLETTER = Letter("news@letter.example", proven=True, newsletter=True)
TAGGED = Letter("shop+1@tagged.example", proven=True)
PEST = Letter("pest@pest.example")
ALIASED = Letter("pest@aliased.example", to="info")
UNREPORTED = Letter("pest@unreported.example", to="info")
AGREED = Letter("pest@agreed.example")
DISPUTED = Letter("ann@disputed.example", proven=True)
CONDEMNED = Letter("pest@condemned.example")
WANTED = Letter("shop@wanted.example", 7, proven=True)
CLEARED = Letter("shop@cleared.example", 7)
PILLS = Letter("a@pills.example", 4, ip="192.0.2.1", look="Pills")
LOANS = Letter("a@loans.example", 4, ip="192.0.2.2", look="Loans")

HISTORY = [
    *(
        Letter(f"friend{n % 40}@friends{n % 40}.example", proven=n % 2 == 0, ip=(HOME, AWAY)[n % 3 == 0])
        for n in range(160)
    ),
    *[PROVEN, UNPROVEN, HEIR, TAGGED, PEST, ALIASED, UNREPORTED, DISPUTED, CONDEMNED] * 6,
    HEIR._replace(proven=True),
    *(NEWSLETTER._replace(to=f"reader{n}") for n in range(15)),
]
REPORTS = {
    "spam": Report(PEST._replace(to="cy"), "spam", "cy"),
    "ham": Report(WANTED._replace(to="di"), "ham", "di"),
    "alias": Report(ALIASED, "spam", "ed"),
    "tagged": Report(TAGGED._replace(to="flo"), "spam", "flo"),
    **{f"reader{n}": Report(NEWSLETTER._replace(to=f"reader{n}"), "spam", f"reader{n}") for n in range(3)},
    **{f"agreed{n}": Report(AGREED._replace(to=f"user{n}"), "spam", f"user{n}") for n in range(3)},
    "dispute": Report(DISPUTED._replace(score=7, to="gus"), "spam", "gus"),
    "admins-spam": Report(CONDEMNED, "spam", None),
    "admins-ham": Report(CLEARED, "ham", None),
    "admins-lesson": Report(PILLS, "spam", None),
    "users-lesson": Report(LOANS._replace(to="hal"), "spam", "hal"),
}
"""By the name of the delivered copy. unreported.eml lies beside those."""
ORDERS = {
    "pest@orders.example": "block",
    "ann@orders.example": "welcome",
    "@blocked.example": "block",
    "@welcomed.example": "welcome",
}


def deliver(port, letter):
    """The copy that a user gets from the milter on that port. Only its seal says at which address it arrived."""
    headers = letter.headers()
    with closing(MilterClient(Endpoint.parse(f"inet:{port}@127.0.0.1"))) as client:
        client.begin([address(letter.to)])
        added = client.finish(headers).added
    assert "skipped" not in added["X-AWL-Status"], added
    return as_bytes([*added.items(), *headers])


def write(program, folder, settings):
    folder.mkdir(parents=True)
    port, ini = free_port(), folder / "ini"
    ini.write_text(f"{settings}[milter]\nsocket = inet:{port}@127.0.0.1\n")
    with Process([program, "serve", "--config", ini], folder / "log", cwd=folder) as serve:
        serve.wait_until(lambda: "is listening" in serve.log)
        for letter in HISTORY:
            deliver(port, letter)
        for name, letter in {"unreported": UNREPORTED, **{name: one.letter for name, one in REPORTS.items()}}.items():
            (folder / f"{name}.eml").write_bytes(deliver(port, letter))
        assert serve.stop(signal.SIGTERM) == 0  # which saves the counts of traits
    steps = [["learn", *report.options, f"--{report.kind}", f"{name}.eml"] for name, report in REPORTS.items()]
    for arguments in (*steps, *([order, whom] for whom, order in ORDERS.items())):
        subprocess.run([program, *arguments, "--config", ini], cwd=folder, check=True)
    ini.unlink()
    serve.log_path.unlink()

"""No header, however it is made, may cost much more than its length."""

import time

import pytest

from awl import Client, Headers, Message, Policy
from awl.judge import Scorer
from awl.network import parse_ip
from awl.reading.facts import read_facts
from awl.stores.overlay import OverlayStore

USUAL = {
    "X-Spam-Status": "No, score=1.0 required=5.0 tests=DKIM_VALID_AU",
    "Received": "from a.example (a.example [198.51.100.7]) by mx.example.test with ESMTP id 1",
    "From": "ann@example.com",
    "List-Id": "<talk.example.com>",
    "List-Post": "<mailto:ann@example.com>",
}
STARTS = {
    "From": ["", "a@", "<"],
    "Received": ["", "from ", "from a (", "from a ([198.51.100.7]) by "],
    "Authentication-Results": ["", "mx.example.test; "],
    "X-Spam-Status": ["", "No, score=", "No, score=1.0 required=5.0 tests="],
    "X-Spamd-Result": ["", "default: False [1.00 / 15.00]; "],
    "List-Post": ["mailto:", "mailto:a@"],
    **{name: [""] for name in ("To", "Reply-To", "X-Original-From", "List-Id", "X-Originating-IP", "Content-Type")},
    **{name: [""] for name in ("Message-ID", "References", "Subject", "Date", "X-Mailer", "X-Spam-Score")},
}
PIECES = [*'a1 (<["@:é', "a.", ": ", "(::x)", "a@", "=?a?q?", "A(1)[", "dkim=pass header.d=a.example;"]


@pytest.mark.parametrize("name", STARTS)
def test_a_crafted_header_is_cheap(name):
    scorer = Scorer(Policy(model="reputation", authserv_ids=("mx.example.test",), trust_correspondents=True))

    def cost(value):
        fields = USUAL | {name: value}
        if name in ("X-Spamd-Result", "X-Spam-Score"):
            del fields["X-Spam-Status"]
        message = Message(Headers(fields.items()), Client(parse_ip("127.0.0.1")), ["bo@example.test"])
        started = time.process_time()
        scorer.decide(read_facts(message, scorer.policy), OverlayStore())
        return time.process_time() - started

    cost(USUAL.get(name, "a"))  # loads the suffix list
    for start in STARTS[name]:
        end = ".example" if "@" in start else "@example.com"
        for piece in [*PIECES, "".join(map(chr, range(0x4E00, 0x4E00 + 9000)))]:  # the last is hard on Punycode
            assert cost(start + piece * (60_000 // len(piece.encode())) + end) < 0.5, (start, piece[:30])

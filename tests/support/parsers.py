"""Every parser of a sender's text, on one input. The property tests and the fuzzer share it."""

import math

from awl import Headers, Message, Policy
from awl.judge import Scorer
from awl.key import to_bytes, to_text
from awl.reading.authentication import passing_signers
from awl.reading.facts import fingerprint, read_facts, references
from awl.reading.sender import parse_addresses
from awl.stores.overlay import OverlayStore
from awl_milter.headers.delivered import as_judged
from awl_milter.headers.rewriting import spam_headers
from awl_milter.headers.status import result_headers
from awl_milter.saved.files import Mail
from awl_milter.saved.mail import arrival_time
from awl_milter.text import log_word

SEEDS = [
    b"from a.example (a.example [IPv6:2001:db8::1] (may be forged)) by b with ESMTPSA; 7 Dec 2026 10:00:00 +0100",
    b"from unknown (HELO 192.0.2.1) (u@203.0.113.9) by b with POP3",
    b'"Ann, \\"A\\"" (x (y)) <@relay:ann @ example.com>, group: =?utf-8?q?x?= <b@example.com>;',
    b"Yes, score=6.5 required=5.0 tests=[AWL=1, USER_IN_DEF_X]\n\tautolearn=no",
    b"default: False [7.35 / 15.00];\n\tGTUBE(5.10)[99.20%]",
    b"Spam detection results:  0\n\tBAYES_00  -1.9 Bayes",
    b"spam, SpamAssassin (nicht zwischen gespeichert, Wertung=9.12, benoetigt 6)",
    b'mx.example.net (x); dkim=pass (ok) reason="a;b" header.i=@example.com header.d=example.com; spf=pass',
    b"No, score=1 origin=198.51 ip=198.51.100.7 signer=example.com list=bo%40example.net",
    b"[awl]\nfactor = '0.5' # half\ntrusted_networks = 192.0.2.0/24\n[store]\nurl = mysql://u:p@[::1]:33/d?a=b\n",
    b"[milter]\nsocket=inet:[::1]:25\n[store]\nurl=DBI:Pg:dbname=x;host=y;port=5\n[score]\npattern=(a)\nscales=a:1\n",
    b"From x Mon Dec  7 10:00:00 2026\nFrom: a@example.com\n\nFrom y Mon Dec  7 10:00:00 2026\nTo: b\n",
]
_POLICIES = [
    Policy(),
    Policy(model="reputation", origin="trusted", authserv_ids=("mx.example.net",), per_recipient=True),
]
_SOUND = {"From": "ann@example.com", "X-Spam-Score": "1"}
_NAMES = [
    ["From"],
    ["X-Spam-Score", "X-Spam-Status"],
    ["Received", "X-Originating-IP", "Authentication-Results", "Message-ID", "References", "X-AWL-Status", "Date"],
]


def exercise(data):
    text = to_text(data)
    list(parse_addresses(text))
    assert log_word(text).isprintable() and " " not in log_word(text)
    list(passing_signers(Headers([("Authentication-Results", f"id; dkim=pass {text}")]), ["id"]))
    for names in _NAMES:
        headers = Headers((_SOUND | dict.fromkeys(names, text)).items())
        fingerprint(headers), references(headers), arrival_time(Mail("", headers, text))
        for policy in _POLICIES:
            facts = read_facts(Message(headers, recipients=[text]), policy)
            verdict = Scorer(policy).decide(facts, OverlayStore())
            assert verdict.adjusted is None or math.isfinite(verdict.adjusted)
            if facts.sender:
                assert to_bytes(verdict.key).count(b"|") == 1
                as_judged(facts, policy)
            for _, value in (*result_headers(verdict, policy), *spam_headers(verdict, headers)):
                assert value is None or value.isascii()
            for _, value in result_headers(verdict, policy):
                assert (value or "").replace("\n\t", "").isprintable()

"""Signatures made here, verified against a name server on loopback."""

import base64
import os
import signal
import subprocess
import time
from pathlib import Path

import dkim
import pytest

from tests.support.dns import NameServer
from tests.support.mail import as_bytes, fields, figures
from tests.support.mtas import Postfix, Sendmail
from tests.support.process import need

KEY_NAME = "s1._domainkey.example.com."


@pytest.fixture(scope="module")
def key():
    private = subprocess.check_output([need("openssl"), "genrsa", "2048"])
    public = subprocess.check_output([need("openssl"), "pkey", "-pubout", "-outform", "DER"], input=private)
    return private, "v=DKIM1; k=rsa; p=" + base64.b64encode(public).decode()


@pytest.fixture
def dns(key, site):
    with NameServer() as server:
        server.records[KEY_NAME] = key[1]
        site.configure(
            awl={"distinguish_signed": "yes"}, dkim={"verify": "yes", "nameservers": f"127.0.0.1:{server.address[1]}"}
        )
        yield server


def signed(key, ip="198.51.100.7", body="Hello.\n", form=b"simple", **options):
    headers = fields(1, ip=ip, extra=[("Date", "Mon, 7 Dec 2026 10:00:00 +0000"), ("X-Note", "  wide\n\tand folded")])
    raw = as_bytes(headers, body).replace(b"\n", b"\r\n")
    covered = [b"from", b"subject", b"x-note"]
    return (
        dkim.sign(raw, b"s1", b"example.com", key[0], canonicalize=(form, form), include_headers=covered, **options)
        + raw
    )


def send(site, raw):
    head, _, body = raw.partition(b"\r\n\r\n")
    lines = head.decode().replace("\r\n ", "\n ").replace("\r\n\t", "\n\t").split("\r\n")
    return site.send([line.split(": ", 1) for line in lines], body=body)


@pytest.mark.parametrize("server", [Postfix, Sendmail])
def test_a_signature_verifies_through_a_real_server_and_a_broken_one_does_not(site, dns, key, server):
    site.start()
    settings = {
        Postfix: f"smtpd_milters = inet:127.0.0.1:{site.port}",
        Sendmail: f"INPUT_MAIL_FILTER(`m', `S=inet:{site.port}@127.0.0.1')",
    }
    mta = site.enter_context(server(site.folder / "mta", settings[server]))
    mail = [
        signed(key),
        signed(key, "203.0.113.9", "Long.\n" * 30_000, b"relaxed"),
        signed(key, body=""),
        signed(key).replace(b"Hello.", b"Buy now."),
        signed(key).replace(b"ann@example.com", b"Ann <ann@example.com>"),
    ]
    with mta.smtp() as client:
        raw = [mta.raw(mta.submit(client, item)).decode("latin-1") for item in mail]
    found = [figures(text.partition("\nX-AWL-Status: No,")[2]) for text in raw]
    assert [(f.get("signer"), f["count"]) for f in found] == [
        *(("example.com", n) for n in "012"),
        (None, "0"),
        (None, "1"),
    ]
    assert dns.queries == [KEY_NAME]


def test_replay_verifies_too(site, dns, key):
    box = b"".join(b"From x Mon Dec  7 10:00:00 2026\n" + signed(key) + b"\n" for _ in range(2))
    assert [row.get("signer") for row in site.replay(site.write("a.eml", signed(key)), site.write("box", box))] == [
        "example.com"
    ] * 3


def test_what_does_not_vouch_for_the_whole_message_is_unsigned(site, dns, key):
    site.configure(dkim={"max_size_mb": 0.01}).start()
    assert send(site, signed(key))["signer"] == "example.com"
    for raw in (
        signed(key, length=True) + b"Buy now.\r\n",
        signed(key, signature_algorithm=b"rsa-sha1"),
        signed(key, body="Long.\n" * 3000),
        signed(key).replace(b"s=s1", b"s=s2"),
        b"From: boss@example.com\r\n" + signed(key),
    ):
        assert "signer" not in send(site, raw)


@pytest.mark.parametrize("trouble", ["silent name server", "stuck worker"])
def test_all_verifying_ends_at_one_deadline(site, dns, key, trouble):
    pid = site.configure(dkim={"timeout": 1}).start().child.pid
    raw = signed(key, form=b"relaxed")
    if trouble == "silent name server":
        dns.silent = True
        raw = raw.partition(b"Received:")[0] * 2 + raw
    else:
        os.kill(int(Path(need(f"/proc/{pid}/task/{pid}/children")).read_text()), signal.SIGSTOP)
    started = time.monotonic()
    status = send(site, raw)
    assert time.monotonic() - started < 1.9
    assert ("signer" in status, status["count"]) == (False, "0")
    dns.silent = False
    assert send(site, signed(key))["signer"] == "example.com"


def test_a_run_of_spaces_does_not_keep_a_worker_busy(site, dns, key):
    site.start()
    padded = signed(key, body="Hello there. \n", form=b"relaxed").replace(b" there", b" \t" * 500_000 + b"there")
    assert send(site, padded)["signer"] == "example.com"


def test_with_verify_off_there_is_no_query_and_only_our_own_results_count(site, dns, key):
    site.configure(dkim={"verify": "no", "authserv_ids": "mx.example.test"}).start()
    assert "signer" not in send(site, signed(key))
    reported = b"Authentication-Results: mx.example.test; dkim=pass header.d=example.com\r\n"
    assert send(site, reported + signed(key))["signer"] == "example.com"
    assert dns.queries == []


@pytest.mark.parametrize(
    ("limits", "identity", "counts"),
    [
        ("t=y", None, False),
        ("t = s : y", None, False),
        ("t=s", b"ann@example.com", True),
        ("t=s", b"ann@sub.example.com", False),
        ("t=unknown; n=t=y", b"ann@sub.example.com", True),
        ("h=sha1", None, False),
        ("h=sha1:sha256", None, True),
        ("s=other", None, False),
        ("s=other:email", None, True),
        ("t=y; t=s", None, False),
    ],
)
def test_a_keys_own_limits_hold(site, dns, key, limits, identity, counts):
    dns.records[KEY_NAME] = f"{key[1]}; {limits};"
    (row,) = site.replay("-", input=signed(key, identity=identity))
    assert ("signer" in row) == counts

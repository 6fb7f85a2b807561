import pytest

from awl import Headers
from awl.reading.authentication import choose_signer, claims_id, passing_signers

IDS = ["mx.example.net"]


@pytest.mark.parametrize(
    ("value", "signers"),
    [
        (
            "mx.example.net;\n\tdkim=pass (2048-bit key; ok) header.d=example.com header.b=Ab+/=; spf=pass",
            ["example.com"],
        ),
        ("MX.example.NET 1; DKIM=PASS Header.D=Example.COM", ["example.com"]),
        ("mx.example.net/4AB12; dkim=pass header.i=é@example.com", ["example.com"]),
        ("mx.example.net; spf=pass <odd>; dkim=fail header.d=a.example; dkim=pass header.d=b.example", ["b.example"]),
        ("mx.example.net; dkim=fail (; dkim=pass header.d=example.com)", []),
        ('mx.example.net; spf=pass smtp.mailfrom="; dkim=pass header.d=example.com ;"@example.org', []),
        ("mx.example.net; dkim=passable header.d=example.com; dkim=pass; dkim-atps=pass header.d=example.com", []),
        ("mx.example.net.example.org; dkim=pass header.d=example.com", []),
        ("(mx.example.net) example.org; dkim=pass header.d=example.com", []),
    ],
)
def test_only_a_pass_under_our_id_counts(value, signers):
    assert list(passing_signers(Headers([("Authentication-Results", value)]), IDS)) == signers


@pytest.mark.parametrize(
    "start", ['"mx.example.net"', "(a (b;)) mx.example.net (c)", "\n\tMX.Example.Net.", "mx.example.net 1"]
)
def test_a_claim_is_seen_through_its_disguise(start):
    assert claims_id(f"{start}; none", IDS)


def test_the_senders_own_domain_is_preferred():
    assert choose_signer(["a.example", "example.com", "ample.com"], "ann@mail.example.com") == "example.com"
    assert choose_signer(["b.example", "a.example", "a b|c"], "ann@example.com") == "a.example"

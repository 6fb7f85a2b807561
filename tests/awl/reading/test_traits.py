import pytest

from awl import Client, Headers, Message, Policy
from awl.network import parse_ip
from awl.reading.facts import read_facts
from awl.reading.traits import parse_traits
from tests.support.mail import fields


def traits(headers, client=None, envelope=""):
    message = Message(Headers(headers), client, envelope_sender=envelope)
    return read_facts(message, Policy(model="reputation")).sender.traits


def name(line):
    return traits([("Received", line), *fields(ip=None)]).name


@pytest.mark.parametrize(
    ("line", "verified"),
    [
        ("from helo (a.b.example.co.uk [198.51.100.7]) by mx.example.net (Postfix)", True),
        ("from c.example.co.uk ([198.51.100.7]) by mx.example.net with esmtp (Exim 4.96)", True),
        ("from a.example.co.uk (unknown [198.51.100.7]) by mx.example.net (Postfix)", False),
        ("from a.example.co.uk ([198.51.100.7]) by mx.example.net (8.17.1/8.17.1)", False),
        ("from helo (a.example.co.uk [198.51.100.7] (may be forged)) by mx.example.net (8.17.1/8.17.1)", False),
    ],
)
def test_only_a_verified_name_counts_and_by_its_registered_domain(line, verified):
    client = Client(parse_ip("198.51.100.7"), name="out.example.co.uk" if verified else "[198.51.100.7]")
    assert name(line) == traits(fields(ip=None), client).name
    assert name(line) != name("from helo (a.b.co.uk [198.51.100.7]) by mx.example.net")


def test_the_source_is_the_list_else_the_envelopes_domain_else_the_froms():
    assert traits(fields()).source == traits(fields(1, "x@example.org"), envelope="y@example.com").source
    lists = [traits(fields(extra=[("List-Id", text)])).source for text in ("A <a.example>", "<A.example>", "b.example")]
    assert lists[0] == lists[1] != lists[2] != traits(fields()).source


def test_neither_the_subject_nor_what_delivery_adds_is_a_trait():
    other = [(name, "Other" if name == "Subject" else value) for name, value in fields()]
    found = traits([("Delivered-To", "bo@example.test"), *other, ("X-Spam-Flag", "YES")])
    assert found == traits(fields()) == parse_traits(".".join(found))
    assert parse_traits("../etc") is None

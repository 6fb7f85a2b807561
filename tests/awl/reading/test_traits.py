import pytest

from awl import Client, Headers, Message, Policy
from awl.network import parse_ip
from awl.reading.facts import read_facts
from awl.reading.traits import TRAIT_ID
from tests.support.mail import fields


def traits(headers, client=None, envelope=""):
    return read_facts(Message(Headers(headers), client, envelope_sender=envelope), Policy(model="reputation")).traits


def words(*arguments, **options):
    return {trait.words for trait in traits(*arguments, **options)}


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
    found = words([("Received", line), *fields(ip=None)])
    assert found == words(fields(ip=None), client)
    assert ("Sent by a host of example.co.uk" if verified else "Sent by a host without a name") in found


def test_the_source_is_the_list_else_the_envelopes_domain_else_the_froms():
    assert "List or envelope example.com" in words(fields()) & words(
        fields(1, "x@example.org"), envelope="y@example.com"
    )
    assert "List or envelope a.example" in words(fields(extra=[("List-Id", "A <A.example>")]))


@pytest.mark.parametrize(
    ("reply_to", "said"),
    [
        ("ann@example.com", "the sender"),
        ("b@x.example.com", "at the same domain"),
        ("b@example.org", "at another domain"),
    ],
)
def test_where_replies_go(reply_to, said):
    assert f"Reply-To {said}" in words(fields(extra=[("Reply-To", f"<{reply_to}>")]))


def test_neither_the_subject_nor_what_delivery_adds_is_a_trait():
    other = [(name, "Other" if name == "Subject" else value) for name, value in fields()]
    assert traits([("Delivered-To", "bo@example.test"), *other, ("X-UID", "7")]) == traits(fields())


def test_any_message_has_few_and_short_traits_whose_ids_can_be_told_apart_again():
    rules = ("X-Spam-Status", f"No, score=1 tests={','.join(f'RULE_{number}' for number in range(300))}")
    found = traits(fields(None, f"ann@{'x' * 59_000}.example", extra=[rules, *((f"X-{n}", "1") for n in range(500))]))
    ids = [trait.id for trait in found]
    assert TRAIT_ID.findall("".join(ids)) == ids and len("".join(ids)) < 300
    assert max(len(trait.words) for trait in found) < 80

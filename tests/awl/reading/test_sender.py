import pytest
from hypothesis import given
from hypothesis import strategies as st

from awl.reading import sender
from awl.reading.sender import parse_addresses, parse_sender


@pytest.mark.parametrize(
    "value",
    [
        "ann@example.com",
        " Ann <ann@example.com>",
        "Ann<ann@example.com>",
        "Ann\n\t< ann@example.com >",
        '"boss@example.net" <ann@example.com>',
        '"<boss@example.net>" <ann@example.com>',
        "boss@example.net <ann@example.com>",
        '"Ann \\" <boss@example.net>" <ann@example.com>',
        "ann@example.com (Ann Example)",
        '(boss@example.net (a "b)) ann@example.com',
        "Example, Ann <ann@example.com>",
        "=?UTF-8?Q?=C3=85nn_=3Cx=40example=2Eorg=3E?= <ann@example.com>",
        "=?UTF-8?Q?boss@example.net?= ann@example.com",
        "\udcc5nn <ann@example.com>",
        "ann@example.com, bo@example.com",
        "Ann <ann@example.com>, Bo <bo@example.com>",
        "Team: ann@example.com, bo@example.com;",
        "<@relay.example.net:ann@example.com>",
        '"Ann <ann@example.com>',
        "Ann :-( <ann@example.com>",
        "Ann <ann@example.com",
        "Ann <<ann@example.com>>",
        "Ann ann@example.com",
        "ann @ example.com",
        '"ann"@example.com',
        "ann@example.com <>",
    ],
)
def test_finds_the_first_address(value):
    assert parse_sender(value) == "ann@example.com"


@pytest.mark.parametrize("value", ["", "<>", "Ann", '"" <>', "@", "ann@", "undisclosed:;", "(ann@example.com)"])
def test_finds_none(value):
    assert parse_sender(value) is None


def test_keeps_quotes_that_are_needed():
    assert parse_sender('<"ann smith"@example.com>') == '"ann smith"@example.com'


def test_lists_all_addresses():
    found = parse_addresses('"Bo, B" <bo@example.net>, cy@example.net (Cy), Team: di@example.net;')
    assert list(found) == ["bo@example.net", "cy@example.net", "di@example.net"]


@given(st.from_regex(sender._PLAIN, fullmatch=True))
def test_the_quick_path_agrees_with_the_grammar(value):
    assert parse_sender(value) == next(parse_addresses(value))

"""No parser raises, or takes more than linear time, on any bytes."""

import time
import timeit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awl import Headers, ScoreRules
from awl.reading.received import parse_relay_or_fetch
from awl.reading.score import read_score
from awl_milter.saved.files import MailReader
from tests.support.parsers import SEEDS, exercise

PIECES = [
    *(bytes([byte]) for byte in b'()[]<>"\\@,;:=. \t\n\r0a-\xff\0'),
    *(b"from ", b" by ", b"(a)", b"score=", b"1.", b"1,", b"=?a?q?", b"tests=", b"SpamAssassin (", b"; A(", b"\n\t"),
    *(b"a@", b" @ ", b"<a", b"a:", b"USER_IN_", b"dkim=pass ", b"; dkim=pass header.d=a", b"[::", b"\n a 1", b"a."),
]


@settings(max_examples=600)
@given(st.binary() | st.lists(st.sampled_from(PIECES + SEEDS)).map(b"".join))
def test_any_bytes_give_sound_results(data):
    exercise(data)


@given(st.binary() | st.lists(st.sampled_from([*PIECES, *SEEDS, b"\xff\xfe", b"\x1f\x8b"])).map(b"".join))
def test_any_file_gives_mail_or_a_complaint(tmp_path, data):
    (path := tmp_path / "file").write_bytes(data)
    complaints = []
    assert list(MailReader(complaints.append).read([str(path)])) or complaints


def cost(data):
    """This thread's processor time. timeit pauses the garbage collector, whose cost follows pytest's heap."""
    return timeit.timeit(lambda: exercise(data), timer=time.thread_time, number=1)


@pytest.mark.parametrize("piece", PIECES, ids=ascii)
def test_time_grows_with_the_input_and_no_faster(piece):
    """Sixteen times the input would take 256 times as long if a parser were quadratic."""
    for start in (b"", b"from a (", b"No, score=1", b"Spam detection results: 0 AWL", b"a: b [1 / 2] AWL"):
        small, large = (start + piece * (size // len(piece)) + b"!" for size in (1500, 24_000))
        limit = 60 * min(cost(small) for _ in range(2))  # the first call may pay for an import
        assert any(cost(large) < limit for _ in range(5)), f"after {start!r}: {cost(large) / cost(small):.0f} times"


WORDS = ["from", "a.example", "[192.0.2.1]", "(", ")", "([198.51.100.7])", "by", "with", "ESMTPA", "pop3", ";", "\n\t"]


@settings(max_examples=2000)
@given(st.lists(st.sampled_from([*WORDS, *(f"{word} " for word in WORDS * 3)]), max_size=14))
def test_a_received_line_reads_the_same_from_its_remembered_start(words):
    line = "from " + "".join(words)
    assert parse_relay_or_fetch(line) == parse_relay_or_fetch(line.upper())  # WITH is never looked for


@given(
    st.from_regex(r" ?-?[0-9]{1,3}(\.[0-9]{1,4})?", fullmatch=True),
    st.sampled_from(ScoreRules().headers),
    st.booleans(),
)
def test_a_lone_number_reads_as_it_does_beside_a_copy(number, name, auto):
    rules = ScoreRules() if auto else ScoreRules(required=7)
    assert read_score(Headers([(name, number)]), rules) == read_score(Headers([(name, number)] * 2), rules)

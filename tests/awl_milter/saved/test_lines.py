"""The short cuts give what going line by line gives."""

from hypothesis import given, settings
from hypothesis import strategies as st

from awl_milter.saved.files import MailReader

ENVELOPE = b"From a Mon Dec  7 10:00:00 2026\n"
PIECES = [ENVELOPE, b"From x\n", b"From: a@example.com\n", b"To : b\r\n", b"to:\tc \n", b" d\n", b"\t\r\n", b"text\n"]
PIECES += [b"\n", b"\n", b"\r\n", b"\r", b"To: \xff\r\r\n", b":", b"X: " + b"x" * 4090 + b"\n", b"y" * 8190]


@settings(max_examples=1500)
@given(st.sampled_from([b"", ENVELOPE]), st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join))
def test_any_file_gives_the_same_mail_either_way(tmp_path, start, rest):
    def read(**options):
        found = []
        for mail in MailReader(found.append, **options).read([str(path)]):
            found.append(
                (mail.source, mail.envelope, [(name, mail.headers.all(name)) for name in mail.headers.names()])
            )
        return found

    (path := tmp_path / "box").write_bytes(start + rest)
    assert read() == read(raw_limit=1e9)


def test_only_an_envelope_splits_an_mbox(tmp_path):
    def count(line):
        (path := tmp_path / "box").write_bytes(ENVELOPE + b"To: a\n\nHello.\n\n" + line + b"\n")
        complaints = []
        return len(list(MailReader(complaints.append).read([str(path)]))) + len(complaints)

    text = [b"From 10:30 to 11:00", b"From 10:30 to 11:00\nDate: Monday", b"From 9 to 10:30\nSubject: budget"]
    text += [b"From here\nNote: none", b"From ann@example.com at 10:30:\nyes", b"From 7 Dec 2026 10:30:00 on"]
    envelopes = [b"From - Mon Dec 07 10:00:00 2026", b"From 17@xxx Mon Dec 07 10:00:00 +0000 2026", b"From ann"]
    envelopes += [b"From a Mon, 7 Dec 2026 10:00:00 +0000", b"From a 2026-12-07 10:00:00", b"From "]
    assert [line for line in text if count(line) != 1] == []
    assert [line for line in envelopes if count(line + b"\nReceived: x") != 2] == []

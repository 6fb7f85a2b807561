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

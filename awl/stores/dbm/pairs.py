"""SpamAssassin's two text records an entry: `KEY` holds the count, `KEY|totscore` the total."""

from awl.history import Entry

TOTAL = b"|totscore"


def pack(entry: Entry) -> tuple[bytes, bytes]:
    """The count and the total, as Perl prints them."""
    return b"%d" % entry.messages, b"%.15g" % (entry.total + 0.0)

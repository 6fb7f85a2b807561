"""Takes the original out of the report in which SpamAssassin encloses spam (`report_safe` 1 or 2)."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import IO

from awl.message import MAX_HEADER_BYTES, Headers
from awl.policy import VERDICT_NAMES
from awl.reading.received import is_wrappers_line
from awl_milter.headers.delivered import judged_origins
from awl_milter.headers.status import OWN_NAMES
from awl_milter.saved.files import Mail, MailReader
from awl_milter.saved.parts import Refused, parts

_RECIPIENT_NAMES = ("x-original-to", "delivered-to")


def may_be_wrapper(headers: Headers) -> bool:
    """A quick look, before the body is read. Only the facts tell whether the site's own scanner wrote that line."""
    lines = headers.all("received")
    return "SpamAssassin" in "".join(lines) and any(map(is_wrappers_line, lines))


def original(wrapper: Mail, reader: MailReader, score_names: Collection[str]) -> Iterator[Mail]:
    """The original, if its headers are all there, with the wrapper's score, verdict and recipient.

    The original's own copies of those headers, and of ours, may be the sender's, and are dropped.
    """
    if judged_origins(wrapper.headers):  # the milter saw where it came from, so it only poses as a wrapper
        return
    outer = {*score_names, *VERDICT_NAMES, *_RECIPIENT_NAMES}
    with suppress(Refused):
        for content in (content for kind, content in parts(wrapper) if kind == "original"):
            for mail in reader.read_plain(wrapper.source, content) if _has_whole_headers(content) else ():
                inner = [name for name in mail.headers.names() if name not in outer and name not in OWN_NAMES]
                fields = [(name, value) for name in outer for value in wrapper.headers.all(name)]
                fields += [(name, value) for name in inner for value in mail.headers.all(name)]
                if not mail.headers.too_large:
                    yield mail._replace(headers=Headers(fields, score_names), envelope=wrapper.envelope)
            return


def _has_whole_headers(content: IO[bytes]) -> bool:
    start = content.read(2 * MAX_HEADER_BYTES)
    content.seek(0)
    return b"\n\n" in start or b"\n\r\n" in start

"""Invented mail."""

import itertools
import re

from awl import Headers, Message

_numbers = itertools.count(1)
DATE = "Mon, 07 Dec 2026 10:00:00 +0000"


def received(ip, protocol="ESMTP", date=DATE):
    literal = f"IPv6:{ip}" if ":" in ip else ip
    return (
        "Received",
        f"from out.example.com (out.example.com [{literal}])\n\tby mx.example.net with {protocol}; {date}",
    )


def fields(score=1.0, sender="ann@example.com", ip="198.51.100.7", extra=(), date=DATE):
    """The headers of a new message; None leaves one out."""
    return [
        *([received(ip, date=date)] if ip else []),
        *([("X-Spam-Score", str(score))] if score is not None else []),
        *([("From", sender)] if sender else []),
        ("To", "bo@example.test"),
        ("Subject", "Hello"),
        ("Message-ID", f"<{next(_numbers)}@mail.example.com>"),
        *extra,
    ]


def message(*arguments, client=None, time=None, recipients=(), **options):
    return Message(Headers(fields(*arguments, **options)), client, recipients, time=time)


def as_bytes(headers, body="Hello.\n"):
    text = "".join(f"{name}: {value}\n" for name, value in headers) + "\n" + body
    return text.encode("utf-8", "surrogateescape")


def mbox(*messages):
    return b"".join(b"From MAILER-DAEMON Mon Dec  7 10:00:00 2026\n" + as_bytes(m) + b"\n" for m in messages)


def figures(status):
    """The NAME=VALUE words of an X-AWL-Status."""
    return dict(re.findall(r"(\w+)=(\S+)", status))


def multipart(headers, *sections, boundary="cut"):
    """Each section is its Content-Type, with any further headers after it, and its content."""
    body = b"".join(f"--{boundary}\nContent-Type: {kind}\n\n".encode() + content + b"\n" for kind, content in sections)
    head = as_bytes([*headers, ("Content-Type", f'multipart/mixed; boundary="{boundary}"')], "")
    return head + body + f"--{boundary}--\n".encode()


def wrapped(original, above=(), sender="ann@example.com", kind="message/rfc822"):
    """As SpamAssassin encloses a message that scored 8."""
    line = ("Received", f"from localhost by mx.example.net\n\twith SpamAssassin (version 4.0.1);\n\t{DATE}")
    headers = [*above, line, ("From", sender), ("X-Spam-Status", "Yes, score=8.0 required=5.0")]
    sections = ("text/plain", b"The report."), (f"{kind}; x-spam-type=original", original)
    return multipart(headers, *sections, boundary="wrapper")

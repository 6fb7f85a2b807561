"""The process in which dkimpy runs.

A crafted body or key can keep it busy for minutes while it holds the interpreter's lock. Here
that stops no other mail, and the deadline can end it.
"""

from __future__ import annotations

import sys
from multiprocessing.connection import Connection

import dkim


def verifies(message: bytes, index: int, name: str, key: bytes) -> bool:
    """Whether the message's signature at `index` is good, and made with the key published at `name`."""

    def lookup(asked: bytes, timeout: float = 0) -> bytes | None:
        return key if asked.lower().rstrip(b".") == name.encode() else None

    try:
        return bool(dkim.DKIM(message).verify(index, dnsfunc=lookup))
    except Exception:  # dkimpy lets all kinds through on a malformed signature
        return False


def main() -> None:
    with Connection(int(sys.argv[1])) as milter:
        try:
            while True:
                milter.send(None)  # ready
                milter.send(verifies(*milter.recv()))
        except (EOFError, OSError):
            return


if __name__ == "__main__":
    main()

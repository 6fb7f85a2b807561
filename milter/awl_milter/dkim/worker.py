"""The process in which dkimpy runs.

A crafted message can keep it busy while it holds the interpreter's lock. Here
that stops no other mail, and the deadline can end it.
"""

import re
import sys
from multiprocessing.connection import Connection

import dkim
import dkim.canonicalization

# dkimpy's own pattern lacks the look-behind, and so takes quadratic time on a run of spaces.
_TRAILING_SPACE = re.compile(rb"(?<![\t ])[\t ]+\r\n")


def verifies(message: bytes, index: int, name: str, key: bytes) -> bool:
    """Whether the message's signature at `index` is good, and made with the key published at `name`."""

    def lookup(asked: bytes, timeout: float = 0) -> bytes | None:
        return key if asked.lower().rstrip(b".") == name.encode() else None

    try:
        return bool(dkim.DKIM(message).verify(index, dnsfunc=lookup))
    except Exception:  # dkimpy lets all kinds through on a malformed signature
        return False


def main() -> None:
    dkim.canonicalization.strip_trailing_whitespace = lambda text: _TRAILING_SPACE.sub(b"\r\n", text)
    with Connection(int(sys.argv[1])) as milter:
        try:
            while True:
                milter.send(None)  # ready
                milter.send(verifies(*milter.recv()))
        except (EOFError, OSError):
            return


if __name__ == "__main__":
    main()

"""What all DBM files have in common: how an entry is written, and how SpamAssassin's three formats are read.

An entry is two text records. `KEY` holds the count, and `KEY|totscore` the total.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from awl.history import Entry

TOTAL = b"|totscore"


class HashFile(ABC):
    """An open file of keys and values. The caller holds the lock. Errors are OSError or ValueError."""

    label: str
    suffixes: tuple[str, ...] = ("",)
    takes_new_entries = False
    """Whether `put` and `write_new` work."""

    @abstractmethod
    def __init__(self, path: str, write: bool, *, walking: bool = False) -> None:
        """With `walking`, it may use more memory to read the whole file."""

    @classmethod
    def write_new(cls, path: str, mode: int, items: Iterable[tuple[bytes, bytes]]) -> None:
        """Put a file of these items at `path`, with the owner and mode of the one that it replaces."""
        raise ValueError(f"a {cls.label} file cannot be written")

    def put(self, key: bytes, value: bytes) -> None:
        raise ValueError(f"a {self.label} file cannot be written")

    @abstractmethod
    def get(self, key: bytes) -> bytes | None: ...

    @abstractmethod
    def delete(self, key: bytes) -> None:
        """A key that is not there is no error."""

    @abstractmethod
    def items(self) -> Iterator[tuple[bytes, bytes]]:
        """In the order in which Perl's `each` gives them."""

    def count(self) -> int:
        """Its keys."""
        return sum(1 for _ in self.items())

    @abstractmethod
    def close(self) -> None: ...


def pack(entry: Entry) -> tuple[bytes, bytes]:
    """The count and the total, as Perl prints them."""
    return b"%d" % entry.messages, b"%.15g" % (entry.total + 0.0)

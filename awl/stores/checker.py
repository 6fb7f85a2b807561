"""SpamAssassin's address list interface, under its own names."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class AddrEntry:
    """The history under one key. `addr` is the key, `address|ip=base`."""

    addr: str
    count: int = 0
    totscore: float = 0.0
    exists_p: bool = False
    signedby: str | None = None


class PersistentAddrList:
    """A factory of checkers, and the checker's interface.

    A subclass with these five methods works as a store. Calls to it are serialised within one
    process; between processes it must do its own locking, from `new_checker` to `finish`.
    """

    def new_checker(self) -> PersistentAddrList:
        """A checker for one piece of work, which ends with `finish`."""
        return self

    def get_addr_entry(self, addr: str, signedby: str | None = None) -> AddrEntry:
        """The entry under a key; one with a count of zero if there is none."""
        raise NotImplementedError

    def add_score(self, entry: AddrEntry, score: float) -> AddrEntry:
        """Add one message to the entry, in the list and in `entry`."""
        raise NotImplementedError

    def remove_entry(self, entry: AddrEntry) -> None:
        """Remove the entry. One with `ip=none` takes all of that address's entries with it."""
        raise NotImplementedError

    def finish(self) -> None:
        """Release what the checker holds."""

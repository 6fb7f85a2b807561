"""The peer for the milter's speed: a pymilter that is sent the headers, answers none, and adds one.

Its argument is the socket.
"""

import os
import sys

import Milter


class AddsHeader(Milter.Base):  # type: ignore[misc]
    @Milter.noreply  # type: ignore[untyped-decorator]
    def header(self, name: str, value: str) -> int:
        return int(Milter.CONTINUE)

    def eom(self) -> int:
        self.addheader("X-Baseline", "yes")
        return int(Milter.CONTINUE)


if __name__ == "__main__":
    os.umask(0)
    Milter.factory = AddsHeader
    Milter.set_flags(Milter.ADDHDRS)
    Milter.setbacklog(1024)
    Milter.runmilter("baseline", sys.argv[1])

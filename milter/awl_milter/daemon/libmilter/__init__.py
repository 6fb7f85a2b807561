"""Every workaround for libmilter, and nothing else. Each module gives its reason.

Open the socket with `listen`, and start other threads, inside `held_back`. Then `start` runs libmilter,
and `Events` gives the signals. It imports only `settings`.
"""

from awl_milter.daemon.libmilter.signals import ENDED, Events, held_back, start
from awl_milter.daemon.libmilter.sockets import Acknowledger, listen
from awl_milter.daemon.libmilter.stacks import use_this_stack

__all__ = ["ENDED", "Acknowledger", "Events", "held_back", "listen", "start", "use_this_stack"]

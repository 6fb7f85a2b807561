"""Reading the milter's counts for a command."""

from contextlib import closing, suppress

from awl.stores.errors import MissingStoreError
from awl.stores.overlay import OverlayStore
from awl_milter.admin.lists import open_for_command
from awl_milter.daemon.client import send_check
from awl_milter.settings.declared import Config
from awl_milter.stats.summary import Summary
from awl_milter.text.terminal import warn


def summarise(config: Config, days: int) -> Summary:
    """With this host's latest counts, if its milter runs."""
    with suppress(OSError):
        send_check(config.milter.socket, timeout=1)
    try:
        store = open_for_command(config.store)
    except MissingStoreError as error:
        warn(f"{error} (nothing has been learned there yet)")
        store = OverlayStore()
    with closing(store):
        return Summary.read(store, config.policy.username, days)

"""Naming a list, and opening its store for a command."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from awl.history import Entry
from awl.key import fold_address, spellings
from awl.reading.facts import recipient_list
from awl.records import BEGUN_HERE, Record
from awl.stores import open_store
from awl.stores.base import Store, Update
from awl.stores.errors import MissingStoreError, StoreError
from awl.stores.location import Location, StoreOptions, locate
from awl.stores.overlay import OverlayStore
from awl_milter.errors import ConfigError
from awl_milter.settings.declared import Config
from awl_milter.settings.ini import SYSTEM_FILE, default_store, load_config
from awl_milter.terminal import warn

_SERVICE_FOLDER = "/var/lib/awl-milter"
_COMMAND_TIMEOUT = 15.0  # no mail waits on a command, so it can wait longer for a lock


def list_name(config: Config, user: str | None) -> str:
    if not user:
        return config.policy.username
    return recipient_list(user, config.policy) if "@" in user and user != config.policy.username else user


def list_names(config: Config, user: str | None) -> list[str]:
    """A recipient has a list for each spelling of their domain."""
    if not user or "@" not in user or user == config.policy.username:
        return [list_name(config, user)]
    return [list_name(config, spelling) for spelling in spellings(fold_address(user))]


def options_for(config: Config, url: str) -> StoreOptions:
    """The configured login goes only to the configured server."""
    options = replace(config.store, url=url, factory="", db_user="", password="")
    if config.store.url:
        ours, theirs = locate(config.store), locate(options)
        if _server(ours) == _server(theirs) and theirs.user in ("", ours.user):
            return replace(options, db_user=ours.user, password=theirs.password or ours.password)
    return options


def _server(location: Location) -> tuple[object, ...]:
    """A URL can also name its server in an option, or by a socket's path."""
    server_options = ("host", "hostaddr", "port", "service", "socket", "conninfo")
    options = {(name, value) for name, value in location.query if value and name.endswith(server_options)}
    return location.kind, location.hosts, options, location.scheme.endswith("unix") and location.database


def open_for_command(options: StoreOptions, *, create: bool = False, or_txrep: bool = False) -> Store:
    patient = replace(options, timeout=max(options.timeout, _COMMAND_TIMEOUT))
    store = open_store(patient, create=create, or_txrep=or_txrep)
    for warning in store.warnings:
        if create or warning == store.blind_spot:
            warn(warning)
    return store


def open_for_teaching(config: Config) -> Store:
    """The configured store. If this begins its history, a mark tells setup that none of it is SpamAssassin's."""
    store = open_for_command(config.store, create=True)
    if config.policy.model == "awl" and not store.blind_spot:
        with suppress(StoreError):  # a table that is shared with SpamAssassin may have no room for records
            if next(store.entries(dated=False), None) is None:
                store.update(Update(adds=[Record(BEGUN_HERE, 1, 0, time.time())]))
    return store


def warn_of_another_list(config: Config, is_named: bool) -> None:
    """Root's default list is not the service's. A url in a file that is named with --config is meant."""
    if os.geteuid() or not os.path.isdir(_SERVICE_FOLDER) or (is_named and config.store.url != default_store()):
        return
    with suppress(ConfigError):
        service = load_config(SYSTEM_FILE).store if os.path.exists(SYSTEM_FILE) else StoreOptions(default_store())
        advice = f"give --config {SYSTEM_FILE}"
        if service.url == default_store():
            service = replace(service, url=os.path.join(_SERVICE_FOLDER, os.path.basename(service.url)))
            advice = f"set url = {service.url} under [store] in {SYSTEM_FILE}"
        if (ours := locate(config.store)) != (theirs := locate(service)):
            warn(f"this command uses the list {ours}, but the service uses {theirs}; for that one, {advice}")


def open_or_empty(options: StoreOptions) -> Store:
    """For a command that only reads. A store that does not exist yet is empty, with a warning."""
    try:
        return open_for_command(options)
    except MissingStoreError as error:
        warn(f"{error} (nothing has been learned there yet)")
        return OverlayStore()


def open_in_memory(options: StoreOptions | None) -> Store:
    """The store, which need not exist, or without options an empty list. Every change is kept in memory."""
    try:
        return OverlayStore(None if options is None else open_for_command(options))
    except MissingStoreError:
        return OverlayStore()


def sound(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Report damaged entries, and pass over them."""
    for entry in entries:
        if entry.damage:
            warn(f"passing over the damaged entry {entry.slot.key}: {entry.damage}")
        else:
            yield entry

"""How a store fails. No history is never an error."""

import importlib
from contextlib import suppress
from types import ModuleType

_PACKAGE_FOLDER = "/usr/share/awl-milter/"
_DEBIAN_PACKAGES = {
    "berkeley": "python3-bsddb3",
    "postgresql": "python3-psycopg",
    "mysql": "python3-pymysql python3-cryptography",
    "dkim": "python3-dkim python3-nacl",
    "http": "python3-tornado",
    "plot": "python3-matplotlib",
    "compressed": "python3-zstandard python3-lz4",
}
_OTHER_NAMES = {"berkeleydb.db": "bsddb3.db", "backports.zstd": "zstandard", "compression.zstd": "zstandard"}
"""Debian has these modules in place of the ones that pip installs."""


class StoreError(Exception):
    """The store failed. The message names the cause, and holds no password."""


class MissingStoreError(StoreError):
    """The file or table is not there, and was not to be created."""


class DamagedStoreError(StoreError):
    """The file must be restored. The message says how."""


class HiddenRecordsError(StoreError):
    """The login may not read the records, and is not told whether there are any."""


class StoreSettingError(StoreError):
    """The store's settings are wrong, so trying again will not help."""


def import_either(module: str) -> ModuleType:
    """The module, else the one that Debian has for it. An ImportError names the first."""
    try:
        return importlib.import_module(module)
    except ImportError:
        if module in _OTHER_NAMES:
            with suppress(ImportError):
                return importlib.import_module(_OTHER_NAMES[module])
        raise


def how_to_install(extra: str) -> str:
    if not __file__.startswith(_PACKAGE_FOLDER):
        return f"Install it from the awl-milter checkout: pip install '.[{extra}]'"
    if extra in _DEBIAN_PACKAGES:
        return f"Install it with: apt install {_DEBIAN_PACKAGES[extra]}"
    return "It comes with the package, so install that again: apt reinstall ./awl-milter*.deb"


def import_driver(module: str, extra: str) -> ModuleType:
    try:
        return import_either(module)
    except ImportError as error:
        raise StoreSettingError(f"cannot load the Python module {module} ({error}). {how_to_install(extra)}") from error

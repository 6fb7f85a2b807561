"""How a store fails. No history is never an error."""

import importlib
from types import ModuleType


class StoreError(Exception):
    """The store failed. The message names the cause, and holds no password."""


class MissingStoreError(StoreError):
    """The file or table is not there, and was not to be created."""


class StoreSettingError(StoreError):
    """The store's settings are wrong, so trying again will not help."""


def import_driver(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise StoreSettingError(
            f"cannot load the Python module {module} ({error}). "
            f"Install it from the awl-milter checkout: pip install '.[{extra}]'"
        ) from error

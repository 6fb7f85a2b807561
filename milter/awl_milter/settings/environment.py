"""Settings from the environment: AWL_MILTER_SECTION_NAME, and for a secret also AWL_MILTER_SECTION_NAME_FILE."""

import os
import re
from functools import cache

from awl_milter.errors import ConfigError
from awl_milter.settings.declared import SECRET, SECTIONS, Setting
from awl_milter.settings.values import nearest
from awl_milter.terminal import warn
from awl_milter.text import read_text

_PREFIX = "AWL_MILTER_"
# Those of the commands and of ./run, and those that Kubernetes sets for services named awl-milter and the like.
_NO_SETTING = re.compile(
    r"AWL_MILTER_(?:CONFIG|TRACEBACK|VENV|APT_WAIT|(?:\w+_)?(?:SERVICE_HOST|(?:SERVICE_)?PORT\w*))"
)


def variable(section: str, name: str) -> str:
    return f"{_PREFIX}{section}_{name}".upper()


def given(with_store: bool) -> dict[tuple[str, Setting], tuple[str, str]]:
    """Each setting that is made, with its text and the name of its variable."""
    if not (names := sorted(name for name in os.environ if name.upper().startswith(_PREFIX))):
        return {}
    known = {variable(section, one.name): (section, one) for section, settings in SECTIONS.items() for one in settings}
    in_files = {f"{name}_FILE": key for name, key in known.items() if key[1].name in SECRET}
    found = {}
    for name in names:
        if name in known:
            found[known[name]] = os.environ[name].strip("\r\n" if known[name][1].name == "password" else None), name
        elif name in in_files and in_files[name] in found:
            raise ConfigError(f"there are both {name.removesuffix('_FILE')} and {name}; keep one")
        elif name in in_files:
            found[in_files[name]] = _first_line(name) if with_store else "", name
        elif not _NO_SETTING.fullmatch(name):
            _warn_once(f"warning: {name} is no setting, and is ignored; did you mean {nearest(name.upper(), known)}?")
    return found


def _first_line(name: str) -> str:
    """An empty file must not stand for the default store."""
    path = os.environ[name]
    try:
        line = read_text(path).partition("\n")[0].strip()
    except OSError as error:
        raise ConfigError(f"{name} = {path}: {error.strerror}") from None
    if not line:
        raise ConfigError(f"{name} = {path}: its first line is empty")
    return line


@cache
def _warn_once(text: str) -> None:
    warn(text)

"""Finds and reads the INI file. Every error names the file and the cause, and never a password."""

import configparser
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from awl.policy import Policy, ScoreRules
from awl.stores.errors import StoreSettingError
from awl.stores.location import StoreOptions, locate
from awl_milter.errors import ConfigError
from awl_milter.settings import environment
from awl_milter.settings.declared import SECRET, SECTIONS, Actions, Config, DkimOptions, MilterOptions, Setting
from awl_milter.settings.values import nearest
from awl_milter.text import read_text

SYSTEM_FILE = "/etc/awl-milter/awl-milter.ini"
_PASSWORDS = ("password", "password_file")
_STARTS_ENTRY = re.compile(r"^[ \t]+(?=[\w-]+[ \t]*=|\[\s*\w+\s*\]\s*(?:[#;]|$))", re.MULTILINE)
_QUOTED = re.compile(r"""(?:"([^"]*)"|'([^']*)'|\u201c([^\u201d]*)\u201d)\s*(?:[#;].*)?""")
_COMMENT = re.compile(r"(?:^[#;](?=\s|$)|\s[#;]).*")


def load_config(path: str | None = None, *, with_store: bool = True) -> Config:
    """The settings in `path`, else $AWL_MILTER_CONFIG, else the system's file. The environment goes before them.

    Without `with_store` they name no store, and its secrets are not read.
    """
    path = path or os.environ.get("AWL_MILTER_CONFIG") or _system_file()
    given = {(section, setting): (text, path or "") for section, setting, text in (_entries(path) if path else ())}
    from_environment = environment.given(with_store)
    if any(setting.name in _PASSWORDS for _, setting in from_environment):
        given = {key: value for key, value in given.items() if key[1].name not in _PASSWORDS}
    parts: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    sources, places = {}, {}
    for (section, setting), (text, source) in (given | from_environment).items():
        name = f"[{section}] {setting.name}"
        sources[name], places[name] = source, f"{path}: {name}" if source == path else source
        try:
            parts[setting.home][setting.name] = setting.parse(text)
        except ValueError as error:
            shown = "" if setting.name in SECRET else " = " + text.partition("\n")[0]
            raise ConfigError(f"{places[name]}{shown}: {error}") from None
    return Config(
        _milter_options(parts["milter"]),
        Policy(ScoreRules(**parts["score"]), **parts["policy"]),
        _store_options(places, parts["store"]) if with_store else StoreOptions(),
        DkimOptions(**parts["dkim"]),
        Actions(**parts["actions"]),
        path,
        sources,
    )


def _system_file() -> str | None:
    """A file that we may not look for is not taken for absent: that would pick another store."""
    try:
        os.stat(SYSTEM_FILE)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except PermissionError:
        pass
    return SYSTEM_FILE


def _service_folder() -> str:
    return os.environ.get("STATE_DIRECTORY", "").partition(":")[0]


def _milter_options(given: dict[str, Any]) -> MilterOptions:
    if not given.get("report_spool") and (folder := _service_folder()):
        given["report_spool"] = os.path.join(folder, "reports")
    return MilterOptions(**given)


def default_store() -> str:
    folder = _service_folder()
    if not folder:
        state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        folder = os.path.join(state, "awl-milter")
    return os.path.join(folder, "auto-welcomelist")


def _store_options(places: dict[str, str], given: dict[str, Any]) -> StoreOptions:
    """`places` says where each setting was made."""
    if password_file := given.pop("password_file", ""):
        if given.get("password"):
            raise ConfigError(f"{places['[store] password_file']}: there are both password and password_file; keep one")
        try:
            given["password"] = read_text(os.path.expanduser(password_file)).partition("\n")[0]
        except OSError as error:
            raise ConfigError(f"{places['[store] password_file']} = {password_file}: {error.strerror}") from None
    options = StoreOptions(**{**given, "url": given.get("url") or default_store()})
    try:
        locate(options)
    except StoreSettingError as error:
        name = "[store] table" if "table name" in str(error) else "[store] url"
        raise ConfigError(f"{places.get(name, name)}: {error}") from None
    return options


def _entries(path: str) -> Iterator[tuple[str, Setting, str]]:
    parser = _parse(path)
    seen = set()
    for written in parser.sections():
        section = written.strip().lower()
        if section not in SECTIONS:
            raise ConfigError(f"{path}: unknown section [{written}]; did you mean [{nearest(section, SECTIONS)}]?")
        known = {setting.name: setting for setting in SECTIONS[section]}
        for key, raw in parser.items(written):
            name = key.replace("-", "_")
            if name not in known:
                raise ConfigError(f"{path}: [{section}] unknown setting {key.split()[0]}; {_suggest(section, name)}")
            if (section, name) in seen:
                raise ConfigError(f"{path}: [{section}] {name} is set twice")
            seen.add((section, name))
            yield section, known[name], _value(raw, name)


def _parse(path: str) -> configparser.ConfigParser:
    parser = configparser.ConfigParser(interpolation=None, default_section="\0")
    try:
        text = read_text(path).replace("\ufeff", "").replace("\u00a0", " ")
        # Indenting continues a value, unless the line plainly starts a setting or a section.
        parser.read_string(_STARTS_ENTRY.sub("", text))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except configparser.MissingSectionHeaderError as error:
        raise ConfigError(f"{path}, line {error.lineno}: expected a section such as [awl] first") from None
    except configparser.ParsingError as error:
        raise ConfigError(f"{path}, line {error.errors[0][0]}: expected NAME = VALUE or [SECTION]") from None
    except configparser.DuplicateOptionError as error:
        raise ConfigError(f"{path}, line {error.lineno}: [{error.section}] {error.option} is set twice") from None
    except configparser.DuplicateSectionError as error:
        raise ConfigError(f"{path}, line {error.lineno}: [{error.section}] is there twice; join them") from None
    return parser


def _value(raw: str, name: str) -> str:
    """Without its quotes and comments. A comment starts after a space, so `a#b` stays whole."""
    lines = []
    for line in raw.strip().split("\n"):
        if quoted := _QUOTED.fullmatch(line):
            lines.append(quoted[quoted.lastindex or 1])
        elif line[:1] in "#;" and name != "password":
            lines.append("")
        else:
            lines.append(_COMMENT.sub("", line).strip())
    return "\n".join(filter(None, lines))


def _suggest(section: str, name: str) -> str:
    homes = {setting.name: home for home in (*SECTIONS, section) for setting in SECTIONS[home]}
    guess = nearest(re.sub(r"\Aauto_(?:welcome|white)list_", "", name), homes)
    return f"did you mean {guess}{'' if homes[guess] == section else f' in [{homes[guess]}]'}?"

"""Dovecot's settings, as `doveconf` reads them. Whatever cannot be read raises OSError."""

import os
import re
from typing import NamedTuple

from awl_milter.site.programs import find, run


class Mailbox(NamedTuple):
    namespace: str  # empty if none is declared
    prefix: str
    name: str
    declared: bool
    automatic: bool


class Dovecot:
    """`settings` has those that are not defaults, each under its sections: ("protocol lmtp", "mail_plugins")."""

    def __init__(self, folder: str) -> None:
        doveconf, dovecot = find("doveconf"), find("dovecot")
        if doveconf is None or dovecot is None:
            raise OSError("doveconf is not installed here")
        self.folder, self.file = folder, os.path.join(folder, "dovecot.conf")
        self._doveconf = [doveconf, "-c", self.file]
        self.version = ".".join(run([dovecot, "--version"]).split(".")[:2])
        self.settings: dict[tuple[str, ...], str] = {}
        self.sections: list[tuple[str, ...]] = []
        within: tuple[str, ...] = ()
        for line in map(str.strip, run([*self._doveconf, "-n"]).splitlines()):
            if setting := re.fullmatch(r"([^\s#=]+) =\s*(.*)", line):
                self.settings[(*within, setting[1])] = _unquoted(setting[2])
            elif line == "}":
                within = within[:-1]
            elif line.endswith("{"):
                kind, _, name = line[:-1].strip().partition(" ")
                within = (*within, f"{kind} {_unquoted(name)}".strip())
                self.sections.append(within)

    def value(self, name: str) -> str:
        """Of a global setting, even if it is the default."""
        return run([*self._doveconf, "-h", name]).strip()

    def sieve(self, name: str) -> str:
        return self.settings.get(("plugin", name) if self.version == "2.3" else (name,), "")

    def words(self, *path: str) -> list[str]:
        """A list, which 2.4 may write as a section."""
        listed = [key[-1] for key, value in self.settings.items() if key[:-1] == path and value == "yes"]
        return self.settings.get(path, "").replace(",", " ").split() + listed

    def speaks(self, protocol: str) -> bool:
        return protocol in (self.words("protocols") or self.value("protocols").split())

    def loads(self, plugin: str, protocol: str) -> bool:
        return plugin in self.words(f"protocol {protocol}", "mail_plugins") + self.words("mail_plugins")

    @property
    def has_only_system_users(self) -> bool:
        userdbs = [section for section in self.sections if section[0].split()[0] == "userdb"]
        drivers = [self.settings.get((*userdb, "driver"), userdb[0].partition(" ")[2]) for userdb in userdbs]
        changed = any(key[0].startswith("userdb") and "fields" in key[1] for key in self.settings if key[1:])
        owned = ("mail_uid",) in self.settings or ("first_valid_uid",) in self.settings
        return drivers == ["passwd"] and not changed and not owned

    @property
    def inbox(self) -> str:
        """As DRIVER:PATH, with ~ for the home and %u for the user. Empty if a namespace has its own."""
        if any(key[1:] in (("location",), ("mail_path",)) and value for key, value in self.settings.items()):
            return ""
        if self.version == "2.3":
            driver, path, *options = [*self.settings.get(("mail_location",), "").split(":"), ""]
            path = next((option[6:] for option in options if option.startswith("INBOX=")), path)
        else:
            driver = self.settings.get(("mail_driver",), "")
            path = self.settings.get(("mail_inbox_path",), "")
            path = self.settings.get(("mail_path",), "") if path in ("", ".") else path
        path = re.sub(r"%n|%\{user( \| username)?\}", "%u", re.sub(r"%h|%\{home\}", "~", path))
        return f"{driver}:{path.rstrip('/')}"

    @property
    def junk(self) -> Mailbox:
        """The one marked as \\Junk, else Junk beside the inbox."""
        home = next((key[0] for key, value in self.settings.items() if key[1:] == ("inbox",) and value == "yes"), "")
        marked = [
            key[:2] for key, value in self.settings.items() if key[-1].endswith("special_use") and "Junk" in value
        ]
        marked = [key for key in marked if key[0].startswith("namespace ") and key[1].startswith("mailbox ")]
        made = [key for key in marked if self.settings.get((*key, "auto"), "no") != "no"]
        namespace, mailbox = next(iter(made or marked), (home, "mailbox Junk"))
        prefix = self.settings.get((namespace, "prefix"), "")
        return Mailbox(namespace.partition(" ")[2], prefix, mailbox.partition(" ")[2], bool(marked), bool(made))

    @property
    def delivery_scripts(self) -> list[str]:
        """The files of the site's own Sieve scripts that run on arriving mail."""
        if self.version == "2.3":
            names = r"sieve_(before\d*|after\d*|default|global_path)"
            places = [value for key, value in self.settings.items() if re.fullmatch(names, key[-1])]
        else:
            places = [
                value
                for key, value in self.settings.items()
                if key[-1] in ("path", "sieve_script_path")
                and key[0].startswith("sieve_script ")
                and "delivery" in (self.words(*key[:-1], "cause") or ["delivery"])
            ]
        found = []
        for place in (place.removeprefix("file:").partition(";")[0] for place in places):
            if os.path.isdir(place):
                found += [os.path.join(place, name) for name in sorted(os.listdir(place)) if name.endswith(".sieve")]
            elif os.path.isfile(place):
                found.append(place)
        return found


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if len(text) > 1 and text[0] == text[-1] == '"' else text

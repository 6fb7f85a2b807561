"""Dovecot's settings, as `doveconf` reads them. Whatever cannot be read raises OSError."""

import os
import pwd
import re
from contextlib import suppress
from glob import escape, glob
from typing import NamedTuple

from awl_milter.site.postfix import Postfix
from awl_milter.site.programs import find, run

HAND_OVER_TABLE = "awl-milter.mailboxes"
"""With this, Postfix hands system users' mail to LMTP. Version 1.1's setup installed it unasked."""
_DELIVERY_SETTINGS = (
    *("mailbox_command", "mailbox_command_maps", "mailbox_transport", "mailbox_transport_maps"),
    *("local_transport", "virtual_transport", "relay_transport", "transport_maps"),
)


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
        self._release = [int(number) for number in re.findall(r"\d+", run([dovecot, "--version"]))[:3]]
        self.version = ".".join(map(str, self._release[:2]))
        self.settings: dict[tuple[str, ...], str] = {}
        self.sections: list[tuple[str, ...]] = []
        within: tuple[str, ...] = ()
        text = run([doveconf, "-c", self.file, "-n"])
        self._userdbs: list[str] = re.findall(r"(?ms)^userdb\b.*?^\}", text)  # in 2.3 they have no names
        for line in map(str.strip, text.splitlines()):
            if setting := re.fullmatch(r"([^\s#=]+) =\s*(.*)", line):
                self.settings[(*within, setting[1])] = _unquoted(setting[2])
            elif line == "}":
                within = within[:-1]
            elif line.endswith("{"):
                kind, _, name = line[:-1].strip().partition(" ")
                within = (*within, f"{kind} {_unquoted(name)}".strip())
                self.sections.append(within)

    def sieve(self, name: str) -> str:
        return self.settings.get(("plugin", name) if self.version == "2.3" else (name,), "")

    def words(self, *path: str) -> list[str]:
        """A list, which 2.4 may write as a section."""
        listed = [key[-1] for key, value in self.settings.items() if key[:-1] == path and value == "yes"]
        return self.settings.get(path, "").replace(",", " ").split() + listed

    def speaks(self, protocol: str) -> bool:
        return protocol in (self.words("protocols") or (["imap", "pop3", "lmtp"] if self.version == "2.3" else []))

    def loads(self, plugin: str, protocol: str) -> bool:
        return plugin in self.words(f"protocol {protocol}", "mail_plugins") + self.words("mail_plugins")

    @property
    def crashes_on_moves(self) -> bool:
        """Before Pigeonhole 2.4.3, imap_sieve crashes where mbox mail gets flags for its attachments."""
        formats = [
            value for key, value in self.settings.items() if key[-1] in ("mail_location", "location", "mail_driver")
        ]
        has_mbox = not any(formats) or any(value.startswith("mbox") for value in formats)
        flags = any(word.startswith("add-flags") for word in self.words("mail_attachment_detection_options"))
        return has_mbox and flags and self._release < [2, 4, 3]

    def marked(self, use: str) -> list[tuple[str, ...]]:
        """The sections of the namespace and the mailbox, for each folder with this special use."""
        keys = [key[:2] for key, value in self.settings.items() if key[-1].endswith("special_use") and use in value]
        return [key for key in keys if key[0].startswith("namespace ") and key[1].startswith("mailbox ")]

    def prefixes(self, kind: str) -> list[str]:
        """The first part of the names of folders in the namespaces of this type, shared or public."""
        spaces = [key[0] for key, value in self.settings.items() if key[1:] == ("type",) and value == kind]
        spaces = [space for space in spaces if space.startswith("namespace ")]
        return [re.split(r"[./]", self.settings.get((space, "prefix"), ""))[0] for space in spaces]

    @property
    def junk(self) -> Mailbox:
        """The one marked as \\Junk, else Junk beside the inbox."""
        home = next((key[0] for key, value in self.settings.items() if key[1:] == ("inbox",) and value == "yes"), "")
        marked = self.marked("Junk")
        made = [key for key in marked if self.settings.get((*key, "auto"), "no") != "no"]
        namespace, mailbox = next(iter(made or marked), (home, "mailbox Junk"))
        prefix = self.settings.get((namespace, "prefix"), "")
        return Mailbox(namespace.partition(" ")[2], prefix, mailbox.partition(" ")[2], bool(marked), bool(made))

    @property
    def delivery_scripts(self) -> dict[str, str]:
        """The files of the site's Sieve scripts that run on arriving mail, in their order, each with its kind."""
        if self.version == "2.3":
            names = r"sieve_(before|after|default|global_path)\d*"
            named = ((re.fullmatch(names, key[-1]), value) for key, value in self.settings.items())
            sources = [(name[1].replace("global_path", "default"), value) for name, value in named if name]
        else:
            sources = [
                (self.settings.get((key[0], "type"), "personal"), value)
                for key, value in self.settings.items()
                if key[-1] in ("path", "sieve_script_path")
                and key[0].startswith("sieve_script ")
                and "delivery" in (self.words(*key[:-1], "cause") or ["delivery"])
            ]
        found: dict[str, str] = {}
        for kind in ("before", "default", "after"):
            for source in (source.removeprefix("file:").partition(";")[0] for its, source in sources if its == kind):
                paths = sorted(glob(f"{escape(source)}/*.sieve")) if os.path.isdir(source) else [source]
                found |= dict.fromkeys(filter(os.path.isfile, paths), kind)
        return found

    @property
    def has_known_homes(self) -> bool:
        """Whether every user has a home, and `users_scripts` looks there. SQL and LDAP do not tell us."""

        def are_known(userdb: str) -> bool:
            named = re.search(r"(?m)^ +driver = (\S+)", userdb) or re.match(r"userdb (\S+) \{", userdb)
            driver = named[1] if named else ""
            has_default = ("mail_home",) in self.settings or bool(re.search(r"\bhome ?=", userdb))
            if driver == "passwd-file":
                homes = _homes_in_file(userdb)
                return homes is not None and (has_default or all(homes))
            return driver in ("passwd", "prefetch") or (driver == "static" and has_default)

        return all(map(are_known, self._userdbs or ["userdb static {"]))

    @property
    def users_scripts(self) -> list[str]:
        """Users' active scripts, in the homes that the password files or the settings name."""
        text = "\n".join(f"{key[-1]}={value}" for key, value in self.settings.items())
        homes = {user.pw_dir for user in pwd.getpwall()} | set(re.findall(r"home=(/\S*(?: \| \S+)*)", text))
        homes |= {home for userdb in self._userdbs for home in _homes_in_file(userdb) or () if home}
        active = re.findall(r"active(?:_path)?=([^;\n]+)", text) or ["~/.dovecot.sieve"]
        patterns = {re.sub(r"^(%h|%\{home\})", "~", path).replace("~", home) for home in homes for path in active}
        paths = (path for pattern in patterns for path in glob(re.sub(r"%(\{.*?\}|[\d.]*[A-Z]*[a-z])", "*", pattern)))
        return sorted(set(filter(os.path.isfile, paths)))


def _homes_in_file(userdb: str) -> list[str] | None:
    """Each user's, from the password file that a userdb section names. None if there is none to read."""
    with suppress(OSError):
        if path := re.search(r"(?m)^ +(?:args|passwd_file_path) =.* (/\S+)$", userdb):
            with open(path[1], errors="replace") as file:
                users = [line.strip().split(":") for line in file if line.strip() and not line.startswith("#")]
            return ["".join(fields[5:6]) for fields in users]
    return None


def ways_to_dovecot(postfix: Postfix) -> dict[str, str]:
    """The settings by which Postfix hands mail to Dovecot, each with "lmtp" or "lda"."""
    found = {}
    for name in _DELIVERY_SETTINGS:
        targets = [postfix.setting(name)]
        for table in postfix.items(name) if name.endswith("_maps") else ():
            with suppress(OSError):  # a database cannot be listed
                targets += [target for _, target in postfix.entries(table)]
        for target in targets:
            service = postfix.services.get(target.partition(":")[0] + "/unix")
            if (service and service.program == "lmtp") or HAND_OVER_TABLE in target:
                found[name] = "lmtp"
            elif re.search("dovecot-lda|dovecot/deliver", service.arguments if service else target):
                found[name] = "lda"
    return found


def _unquoted(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if len(text) > 1 and text[0] == text[-1] == '"' else text

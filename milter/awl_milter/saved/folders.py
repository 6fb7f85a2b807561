"""Finds the files that hold mail, by one rule for a folder and for an archive."""

import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import IO, Protocol

_MAILDIR = ("cur", "new")
_INDEX = re.compile(
    r".*\.msf|(?:msgFilterRules|popstate|rules)\.dat|(?:filter|junk)log\.html"  # Thunderbird
    r"|.*\.plist|.*\.emlxpart|table_of_contents"  # Apple Mail
    r"|dovecot(?:-(?:uid|keywords|acl)|\.(?:index|list|mailbox))[\w.-]*|maildir(?:folder|size)|subscriptions"
    r"|cyrus\.[a-z.]+|courierimap\w+"
    r"|(?i:(?:.*\\)?(?:(?:eh)?thumbs[^.]*\.db(?:.encryptable)?|desktop\.ini))",  # Windows
    re.DOTALL,
)
_SETTINGS = re.compile(r"\.(?:sieve|svbin|json|html|ini|sqlite|db|dat|vcf|ics)\Z")
_PROFILE_MARKS = ("profiles.ini", "prefs.js", "archive_browser.html")  # Thunderbird's, and Google Takeout's
_MAIL_HOMES = (".maildir", ".mail", ".thunderbird", ".mozilla-thunderbird", ".icedove")
_NO_MAIL_BELOW = re.compile(r"(?:\A|/)__MACOSX\Z|/Data/(?:\d/)*Attachments\Z|\.mozmsgs\Z")
_DEEPEST = 64


class Tree(Protocol):
    """The disk, or an archive."""

    def entries(self, path: str) -> dict[str, bool]:
        """The names in a folder, and whether each leads to a folder. A link that leads nowhere counts as a file."""

    def real(self, path: str) -> str:
        """The path with its links followed."""

    def open(self, path: str) -> IO[bytes]: ...


class Disk:
    def entries(self, path: str) -> dict[str, bool]:
        with os.scandir(path) as found:
            return {
                entry.name: os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
                for entry in found
                if entry.is_file(follow_symlinks=False)
                or not os.path.exists(entry)
                or entry.is_dir()
                or entry.is_file()
            }

    def real(self, path: str) -> str:
        return os.path.realpath(path)

    def open(self, path: str) -> IO[bytes]:
        return open(path, "rb", buffering=4096)


class Finder:
    """One search of a tree. A Maildir's subfolders that are not read are told to `left_out`.

    What is among the `given` paths is read there, and so is not found again inside another.
    """

    def __init__(
        self,
        tree: Tree,
        subfolders: bool,
        left_out: Callable[[str, list[str]], None],
        unreadable: Callable[[str, OSError], None],
        given: Collection[str] = (),
    ) -> None:
        self._tree, self._subfolders, self._left_out, self._unreadable = tree, subfolders, left_out, unreadable
        self._given = set(map(tree.real, given))
        self._given_subfolders = [p for p in self._given if os.path.basename(p).startswith(".") and self._is_maildir(p)]

    def files(self, path: str) -> Iterator[tuple[str, bool]]:
        """Each file below a folder, and whether it is a side file, which need not be mail."""
        return self._walk(path, set(), False, 0)

    def _walk(self, path: str, seen: set[str], in_profile: bool, depth: int) -> Iterator[tuple[str, bool]]:
        # Links can lead to a folder by many ways, and it is read by the first.
        if (real := self._tree.real(path)) in seen:
            return
        seen.add(real)
        try:
            if depth > _DEEPEST:
                raise OSError("it is inside too many folders")
            found = self._inside(path, real)
        except OSError as error:
            self._unreadable(path, error)
            return
        in_profile = in_profile or any(mark in found for mark in _PROFILE_MARKS)
        for name, is_folder in found.items():
            if is_folder:
                yield from self._walk(os.path.join(path, name), seen, in_profile, depth + 1)
            else:
                yield os.path.join(path, name), in_profile or bool(_SETTINGS.search(name))

    def _inside(self, path: str, real: str) -> dict[str, bool]:
        """What is read in a folder, in name order, which in a Maildir is the order of arrival."""
        entries = self._entries(path)
        folders = [name for name, is_folder in entries.items() if is_folder]
        if self._is_maildir(path):
            found = {
                f"{folder}/{name}": is_folder
                for folder in _MAILDIR
                if folder in folders
                for name, is_folder in self._entries(os.path.join(path, folder)).items()
                if not name.startswith(".")
            }
            below = [name for name in folders if name not in (*_MAILDIR, "tmp")]
        else:
            # A hidden folder is entered if it is a known home of mail. So is one that stands alone, as it does
            # in an archive that was made of it, unless it could be a Maildir's Junk.
            found = {name: is_folder for name, is_folder in entries.items() if not name.startswith(".")}
            for name in folders:
                if name.lower() in _MAIL_HOMES or (
                    len(entries) == 1 and not found and not self._holds_mail(f"{path}/{name}", set())
                ):
                    found[name] = True
            below = [name for name in folders if name not in found]
        below = [name for name in below if self._owner(os.path.join(real, name)) == real]
        if real in self._given_subfolders:  # .Junk.Old belongs to .Junk, but lies beside it
            beside = (os.path.join(os.path.dirname(real), name) for name in self._entries(os.path.dirname(real)))
            below += [folder for folder in beside if self._owner(folder) == real]
        subfolders = sorted(name for name in below if self._holds_mail(os.path.join(path, name), set()))
        if subfolders and not self._subfolders:
            self._left_out(path, [os.path.basename(name) for name in subfolders])
            subfolders = []
        return {name: found.get(name, True) for name in _ordered(found) + subfolders}

    def _entries(self, path: str) -> dict[str, bool]:
        """A folder's entries, but for those that were given, that hold no mail, or that link to a folder above."""
        real = self._tree.real(path)

        def is_wanted(entry_path: str, is_folder: bool) -> bool:
            if not is_folder:
                return entry_path not in self._given
            target = self._tree.real(entry_path)
            is_above = f"{real}/".startswith(target.rstrip("/") + "/")
            return not (target in self._given or is_above or _NO_MAIL_BELOW.search(entry_path))

        entries = self._tree.entries(path).items()
        return {name: is_folder for name, is_folder in entries if is_wanted(os.path.join(real, name), is_folder)}

    def _owner(self, subfolder: str) -> str:
        parents = [given for given in self._given_subfolders if subfolder.startswith(given + ".")]
        return max(parents, key=len, default=os.path.dirname(subfolder))

    def _is_maildir(self, path: str) -> bool:
        with suppress(OSError):
            return any(map(self._tree.entries(path).get, _MAILDIR))
        return False

    def _holds_mail(self, path: str, seen: set[tuple[str, bool]], depth: int = 0) -> bool:
        """Whether there is a Maildir with mail in it or below it. One that cannot be searched may have some."""
        is_box = os.path.basename(path) in _MAILDIR
        if (visit := (self._tree.real(path), is_box)) in seen:
            return False
        seen.add(visit)
        try:
            return depth > _DEEPEST or any(
                self._holds_mail(f"{path}/{name}", seen, depth + 1) if is_folder else is_box
                for name, is_folder in self._entries(path).items()
            )
        except OSError as error:
            return not isinstance(error, NotADirectoryError)


def is_index(path: str) -> bool:
    """Whether it is one of the files that mail programs keep beside mail."""
    return bool(_INDEX.fullmatch(path, path.rfind("/") + 1))


def _ordered(found: dict[str, bool]) -> list[str]:
    """Name order, but MH's file 9 comes before 10. A --labels file goes by this order, so no other name moves."""
    names = sorted(found, key=_in_order)
    numbered = {name for name in names if name.isdecimal() and not found[name]}
    by_number = iter(sorted((name for name in names if name in numbered), key=int))
    return [next(by_number) if name in numbered else name for name in names]


def _in_order(path: str) -> tuple[str, str]:
    """A key for name order. A Maildir's cur and new go together; Apple's 9.emlx and Cyrus's 9. come before 10."""
    name = os.path.basename(path)
    return name.partition(".")[0].zfill(12) + name if name.endswith((".emlx", ".")) else name, path

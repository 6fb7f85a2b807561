"""Finds the files that hold mail, in folders and among the names in an archive."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator

from awl_milter.saved.packing import Member, in_order

_MAILDIR = ("cur", "new")
_INDEX = re.compile(
    r".*\.msf|(?:msgFilterRules|popstate|rules)\.dat|(?:filter|junk)log\.html"  # Thunderbird
    r"|.*\.plist|.*\.emlxpart|table_of_contents"  # Apple Mail
    r"|dovecot(?:-(?:uid|keywords|acl)|\.(?:index|list|mailbox))[\w.-]*|maildir(?:folder|size)|subscriptions"
    r"|courierimap\w+|Thumbs\.db|desktop\.ini",
    re.DOTALL,
)
_NO_MAIL_BELOW = re.compile(r"(?:\A|/)__MACOSX/|/Data/(?:\d/)*Attachments/|\.mozmsgs/")
_HIDDEN = re.compile(r"(?:\A|/)(?:\.[^./]|tmp/\d{9,}\.[^/]*\Z)")  # or still being delivered
_IN_SUBFOLDER = re.compile(r"((?:.*/)?\.[^/.][^/]*)/(?:cur|new)/[^/.][^/]*")


class Finder:
    """One search. A Maildir's subfolders that are not read are told to `left_out`.

    What is among the `given` paths is read there, and so is not found again inside another.
    """

    def __init__(self, given: Collection[str], subfolders: bool, left_out: Callable[[str, list[str]], None]) -> None:
        places = {os.path.realpath(path) for path in given} if any(map(os.path.isdir, given)) else set()
        self._given_in: dict[str, set[str]] = {}
        for folder, name in map(os.path.split, places):
            self._given_in.setdefault(folder, set()).add(name)
        self._given_subfolders = [path for path in places if _is_dotted(path) and _is_maildir(path)]
        self._subfolders = subfolders
        self._left_out = left_out

    def inside(self, path: str) -> list[os.DirEntry[str]]:
        """A folder's files and folders in name order, which in a Maildir is the order of arrival."""
        entries = self._entries(path)
        below = [entry for entry in entries if entry.is_dir(follow_symlinks=False)]
        if _is_maildir(path):
            entries = [file for folder in entries if folder.name in _MAILDIR for file in self._entries(folder.path)]
            below = [folder for folder in below if folder.name not in (*_MAILDIR, "tmp")]
        else:
            below = [folder for folder in below if _is_dotted(folder.name)]
        real = os.path.realpath(path)
        if real in self._given_subfolders:  # .Junk.Old belongs to .Junk, but lies beside it
            below += [folder for folder in self._entries(os.path.dirname(real)) if folder.is_dir(follow_symlinks=False)]
        subfolders = [f for f in below if self._belongs(f.path, real) and _holds_maildir_mail(f.path)]
        subfolders.sort(key=lambda folder: folder.name)
        if subfolders and not self._subfolders:
            self._left_out(path, [folder.name for folder in subfolders])
            subfolders = []
        found = [entry for entry in entries if not entry.name.startswith(".")]
        found = [entry for entry in found if entry.is_file() or entry.is_dir(follow_symlinks=False)]
        found.sort(key=lambda entry: in_order(entry.name))
        return [e for e in found if e.is_file() or not _NO_MAIL_BELOW.search(e.path + "/")] + subfolders

    def _entries(self, folder: str) -> list[os.DirEntry[str]]:
        real = os.path.realpath(folder)
        taken = self._given_in.get(real, ())
        return [entry for entry in os.scandir(folder) if entry.name not in taken]

    def _belongs(self, subfolder: str, maildir: str) -> bool:
        real = os.path.realpath(subfolder)
        parents = [given for given in self._given_subfolders if real.startswith(given + ".")]
        return max(parents, key=len, default=os.path.dirname(real)) == maildir

    def members(self, archive: str, members: Iterable[Member]) -> Iterator[Member]:
        """The same choice in an archive, by name alone: a tar file cannot be looked through first."""
        skipped = set()
        for member in members:
            name = member.name
            subfolder = _IN_SUBFOLDER.fullmatch(name)
            if subfolder and not self._subfolders:
                skipped.add(subfolder[1])
            elif subfolder or not (_NO_MAIL_BELOW.search(name) or _HIDDEN.search(name)):
                yield member
        if skipped:
            self._left_out(archive, sorted(skipped))


def is_index(path: str) -> bool:
    """Whether it is one of the files that mail programs keep beside mail."""
    return bool(_INDEX.fullmatch(path, path.rfind("/") + 1))


def _is_dotted(path: str) -> bool:
    name = os.path.basename(path)
    return name.startswith(".") and name not in (".", "..")


def _is_maildir(path: str) -> bool:
    return any(os.path.isdir(os.path.join(path, name)) for name in _MAILDIR)


def _holds_maildir_mail(path: str) -> bool:
    unreadable: list[OSError] = []
    walk = os.walk(path, onerror=unreadable.append)
    return any(files and os.path.basename(folder) in _MAILDIR for folder, _, files in walk) or bool(unreadable)

"""Works out what each file holds without setup's changes.

A file that is as setup left it gets its old bytes back. From one that was edited since, only our own settings
and lines are taken out. A file that is ours from top to bottom cannot be taken apart, so an edit there stops
the whole undo before anything is written.
"""

import os
from dataclasses import replace
from difflib import SequenceMatcher

from awl_milter.errors import CommandError
from awl_milter.setup import files
from awl_milter.setup.changes import FileChange, appended, bare
from awl_milter.setup.postfix_text import get_setting, options, set_option, set_setting, settings
from awl_milter.site.postfix import split_list, unbraced
from awl_milter.terminal import warn

LMTP_FILE = "97-awl-milter-lmtp.conf"


def plan_undo(journal: list[FileChange]) -> list[FileChange]:
    changes = []
    for path in dict.fromkeys(change.path for change in journal):
        history = [change for change in journal if change.path == path]
        now = text = files.read(path)
        if history[0].server == "awl-milter" or "awl-milter" not in os.path.relpath(path, history[0].folder):
            for change in reversed(history):
                text = _without(change, text)
        elif is_unedited(now, history):
            text = history[0].before
        elif now is not None:
            raise CommandError(f"{path} was edited since setup wrote it; remove it, and run again. Nothing was changed")
        if text != now:
            changes.append(replace(history[0], before=now, after=text))
    return _sparing_lmtp(changes, journal)


def _sparing_lmtp(changes: list[FileChange], journal: list[FileChange]) -> list[FileChange]:
    """Version 1.1 added Dovecot's LMTP socket. If the admin's own delivery has come to use it, it stays."""
    listener = next((change for change in changes if change.path.endswith(LMTP_FILE) and change.after is None), None)
    restored = {change.path: change.after for change in changes}
    mains = {os.path.join(change.folder, "main.cf") for change in journal if change.server == "postfix"}
    texts = (bare(restored.get(path, files.read(path)) or "") for path in mains)
    if listener is None or not any("private/dovecot-lmtp" in text for text in texts):
        return changes
    warn(f"{listener.path} stays, since your own settings have Postfix deliver through its socket")
    line = f"!include_try awl-milter/{LMTP_FILE}\n"
    return [
        replace(change, after=appended(change.after or "", line)) if line in (change.before or "") else change
        for change in changes
        if change is not listener
    ]


def is_unedited(text: str | None, history: list[FileChange]) -> bool:
    """Apart from its comments."""
    known = [each for change in history for each in (change.before, change.after)]
    return text in known or (text is not None and bare(text) in [bare(each) for each in known if each])


def _without(change: FileChange, text: str | None) -> str | None:
    if text == change.after:
        return change.before
    if text is None or text == change.before:
        return text
    take_out = {"main.cf": _from_main, "master.cf": _from_master}.get(os.path.basename(change.path), _from_lines)
    return take_out(change.before or "", change.after or "", text)


def _from_main(before: str, after: str, text: str) -> str:
    for name in sorted(settings(before) | settings(after)):
        old, ours, now = (
            split_list(get_setting(t, name)) if name in settings(t) else None for t in (before, after, text)
        )
        if old == ours:
            continue
        if _addresses(now) == _addresses(ours):
            text = set_setting(text, name, old)
        elif now and name != "milter_mail_macros":  # that one spells out Postfix's default
            added = [address for address in _addresses(ours) if address not in bare(before)]
            text = set_setting(text, name, [item for item in now if _addresses([item])[0] not in added])
    return text


def _addresses(milters: list[str] | None) -> list[str]:
    """A milter is the same one with other timeouts."""
    return ["".join(split_list(unbraced(item))[:1]) for item in milters or ()]


def _from_master(before: str, after: str, text: str) -> str:
    old, found = options(before), options(text)
    for (service, name), ours in options(after).items():
        was, now = old.get((service, name)), found.get((service, name))
        if was == ours or now is None:
            continue
        if split_list(now) == split_list(ours):
            text = set_option(text, service, name, None if was is None else split_list(was))
        elif name == "receive_override_options":
            text = set_option(text, service, name, sorted({*split_list(now), "no_milters"}))
        else:
            text = set_option(text, service, name, [item for item in split_list(now) if "$awl_milter_" not in item])
    return text


def _from_lines(before: str, after: str, text: str) -> str:
    """A line of ours that was edited is the admin's. A section's heading stays, since theirs may be under it."""
    old, ours, now = (each.splitlines(keepends=True) for each in (before, after, text))
    for kind, old_start, old_end, start, end in SequenceMatcher(None, old, ours, autojunk=False).get_opcodes():
        replaced = {line.partition("=")[0].strip(): line for line in old[old_start:old_end]}
        for line in ours[start:end] if kind != "equal" else ():
            if line.strip() and not line.startswith("[") and now.count(line) > old.count(line):
                last = len(now) - 1 - now[::-1].index(line)
                now[last] = replaced.get(line.partition("=")[0].strip(), "")
    return "".join(now)

"""Chooses the milter's own settings, in the INI file as it stands. A value that the admin chose stays."""

import ipaddress
import re
from contextlib import closing, suppress

from awl.network import is_public
from awl.records import HISTORY, ORDER, SECRET
from awl.stores import open_store
from awl.stores.errors import MissingStoreError, StoreError
from awl_milter.settings.declared import Config
from awl_milter.setup.changes import Plan, appended, snippet
from awl_milter.site.postfix import Postfix

_NEW_LIST = {
    "origin": ("trusted", "a sender cannot forge where their mail came from"),
    "model": ("reputation", "the list has no history under SpamAssassin's rule, and this makes fewer mistakes"),
    "count_once": ("yes", "copies and retries of a message count once"),
}
_COUNTS = "!stats"  # the owner of records that count messages, and are no sender's history
_RESCUED = (
    "rewrite_spam_headers = rescued: a rescued message passes the rules that read the scanner's headers. "
    "What the milter lifts over the threshold keeps them as they were, so no such rule can discard it."
)
_WIDEST = {4: 8, 6: 16}


class OwnSettings:
    """`path` is None if no file may be edited. With `settled`, an earlier setup has chosen the model."""

    def __init__(self, plan: Plan, path: str | None) -> None:
        self._plan, self._path, self._history = plan, path, plan.history(path or "")
        self.settled = bool(self._history)

    def choose(self, section: str, name: str, value: str, reason: str) -> None:
        """Unless the admin has chosen. Taking out a line that setup wrote is a choice too."""
        line = f"{name} = {value}"
        if self._path is None:
            self._plan.leave(f"No INI file is named that may be changed. {reason}", f"[{section}]\n{line}\n")
            return
        text = self._plan.text(self._path) or ""
        found, written = _line(text, name), self._written(name)
        if written:
            is_free = found is not None and found["line"] == written == "rewrite_spam_headers = yes"
        else:  # the sample lists every default, so a line that is as there, under the same comment, is no choice
            sample = _line(snippet("awl-milter.ini"), name)
            is_free = found is None or (sample is not None and found[0].split() == sample[0].split())
        if not is_free:
            return
        if found:
            text = text[: found.start("line")] + line + text[found.end("line") :]
        elif head := re.search(rf"(?mi)^\ufeff?[ \t]*\[\s*{section}\s*\][^\n]*", text):
            text = f"{text[: head.end()]}\n{line}{text[head.end() :] or chr(10)}"
        else:
            text = appended(text, f"[{section}]\n{line}\n")
        self._plan.put("awl-milter", self._path, self._path, text, reason)

    def _written(self, name: str) -> str | None:
        """The line that setup last wrote. Version 1.1's `rewrite_spam_headers = yes` is the one that it corrects."""
        for change in reversed(self._history):
            old, new = (_line(text or "", name) for text in (change.before, change.after))
            if new and (not old or old["line"] != new["line"]):
                return new["line"]
        return None


def _line(text: str, name: str) -> re.Match[str] | None:
    """A setting with its continued lines, and the comment line above it. No name that we choose is in two sections."""
    key = name.replace("_", "[_-]")
    more = r"(?:\r?\n[ \t]+(?![\w-]+[ \t]*=|\[)[^\s#;][^\r\n]*)*"
    return re.search(rf"(?mi)^(?:#[^\n]*\n)?[ \t]*(?P<line>{key}[ \t]*[=:][^\r\n]*{more})", text)


def plan_ini(plan: Plan, ini_file: OwnSettings, config: Config, postfix: Postfix, behind_filter: bool) -> None:
    ini_file.choose("action", "rewrite_spam_headers", "rescued", _RESCUED)
    ini_file.choose(
        "action", "mark_own_mail", "no", "mark_own_mail: our headers stay off the mail that your users send."
    )
    policy, networks = config.policy, " ".join(public_networks(postfix))
    is_new = not ini_file.settled and _takes_reputation(plan, config)
    # Under per_recipient, the delimiter is part of the name of a list.
    if (delimiter := postfix.setting("recipient_delimiter")) and (is_new or not policy.per_recipient):
        ini_file.choose("store", "recipient_delimiter", delimiter, "recipient_delimiter: as in Postfix.")
    if ini_file.settled:
        return
    if is_new:
        for name, (value, why) in _NEW_LIST.items():
            if getattr(policy, name) not in (value, True):
                ini_file.choose("awl", name, value, f"{name} = {value}: {why}.")
        if networks and not policy.trusted_networks:
            reason = "trusted_networks: the public ones in Postfix's mynetworks. Take out any that is not your own."
            ini_file.choose("awl", "trusted_networks", networks, reason)
        return
    if behind_filter and policy.model == "awl" and not policy.count_once:
        ini_file.choose("awl", "count_once", "yes", "count_once: the filter may hand back a copy for each recipient.")
    if networks and not policy.trusted_networks:
        text = "The list has history, so its keys stay as they are. If these from mynetworks relay mail to you:"
        plan.leave(text, f"[awl]\ntrusted_networks = {networks}\n")


def _takes_reputation(plan: Plan, config: Config) -> bool:
    """Whether the list is empty, or has history that only the settings which an --undo took out would find."""
    try:
        with closing(open_store(config.store)) as store:
            is_empty = next(store.entries(dated=False), None) is None
            for record in store.records() if is_empty or not store.blind_spot else ():
                if record.key.name.startswith((HISTORY, ORDER, SECRET)):
                    return config.policy.model == "awl"
                is_empty = is_empty and record.key.owner.startswith(_COUNTS)
            return is_empty
    except MissingStoreError:
        return True
    except StoreError as error:
        plan.leave(f"The list cannot be read, so it is not taken for new: {error}")
        return False


def public_networks(postfix: Postfix) -> list[str]:
    """Of mynetworks. Tables are not read, and a list with exceptions is not ours to guess at."""
    items, found = postfix.items("mynetworks"), []
    for item in [] if any(item.startswith("!") for item in items) else items:
        with suppress(ValueError):
            network = ipaddress.ip_network(item.replace("[", "").replace("]", ""), strict=False)
            is_mapped = getattr(network[0], "ipv4_mapped", None) is not None
            if is_public(network[0]) and not is_mapped and network.prefixlen >= _WIDEST[network.version]:
                found.append(str(network))
    return found

"""Chooses the milter's own settings, in the INI file as it stands. A value that the admin chose stays."""

import ipaddress
import re
from contextlib import closing, suppress
from itertools import chain

from awl.network import is_public
from awl.stores import open_store
from awl.stores.errors import MissingStoreError, StoreError
from awl_milter.settings.declared import Config
from awl_milter.site.postfix import Postfix
from awl_milter.site.setup.changes import Plan
from awl_milter.site.setup.snippets import appended, snippet

_NEW_LIST = {
    "origin": ("trusted", "a sender cannot forge where their mail came from"),
    "model": ("reputation", "it makes fewer mistakes than SpamAssassin's rule"),
    "count_once": ("yes", "copies and retries of a message count once"),
}
_COUNTS = "!stats"  # the owner of records that count messages, and are no sender's history
_WIDEST = {4: 8, 6: 16}


class OwnSettings:
    """`path` is None if no file may be edited. With `settled`, an earlier setup has made its choices."""

    def __init__(self, plan: Plan, path: str | None, settled: bool) -> None:
        self._plan, self._path, self.settled = plan, path, settled

    def _text(self) -> str:
        return (self._path and self._plan.text(self._path)) or ""

    def can_choose(self, name: str) -> bool:
        """The sample lists every default. A line still under the sample's comment, with its value, is no choice."""
        found, sample = _line(self._text(), name), _line(snippet("awl-milter.ini"), name)
        untouched = found is None or (sample is not None and found[0].split() == sample[0].split())
        return self._path is not None and untouched

    def choose(self, section: str, name: str, value: str, reason: str) -> bool:
        """Whether the setting will have that value."""
        text, line = self._text(), f"{name} = {value}"
        found = _line(text, name)
        if self._path is None:
            self._plan.leave(f"No INI file is named that may be changed. {reason}", f"[{section}]\n{line}\n")
            return True
        if not self.can_choose(name):
            return found is not None and found["line"].partition("=")[2].split()[:1] == [value]
        if found:
            text = text[: found.start("line")] + line + text[found.end("line") :]
        elif head := re.search(rf"(?mi)^\ufeff?[ \t]*\[\s*{section}\s*\][^\n]*", text):
            text = f"{text[: head.end()]}\n{line}{text[head.end() :] or chr(10)}"
        else:
            text = appended(text, f"[{section}]\n{line}\n")
        self._plan.put("awl-milter", self._path, self._path, text, reason)
        return True


def _line(text: str, name: str) -> re.Match[str] | None:
    """A setting with its continued lines, and the comment line above it. No name that we choose is in two sections."""
    key = name.replace("_", "[_-]")
    more = r"(?:\r?\n[ \t]+(?![\w-]+[ \t]*=|\[)[^\s#;][^\r\n]*)*"
    return re.search(rf"(?mi)^(?:#[^\n]*\n)?[ \t]*(?P<line>{key}[ \t]*[=:][^\r\n]*{more})", text)


def plan_own(plan: Plan, own: OwnSettings, config: Config, postfix: Postfix, behind_filter: bool) -> None:
    if own.settled:
        return
    policy, networks = config.policy, " ".join(public_networks(postfix))
    if _is_new(plan, config):
        for name, (value, why) in _NEW_LIST.items():
            if getattr(policy, name) not in (value, True):
                own.choose("awl", name, value, f"{name} = {value}, since the list is new: {why}.")
        if networks and not policy.trusted_networks:
            reason = "trusted_networks: the public ones in Postfix's mynetworks. Take out any that is not your own."
            own.choose("awl", "trusted_networks", networks, reason)
        return
    if behind_filter and policy.model == "awl" and not policy.count_once:
        own.choose("awl", "count_once", "yes", "count_once: the filter may hand back a copy for each recipient.")
    if networks and not policy.trusted_networks:
        text = "The list has history, so its keys stay as they are. If these from mynetworks relay mail to you:"
        plan.leave(text, f"[awl]\ntrusted_networks = {networks}\n")


def _is_new(plan: Plan, config: Config) -> bool:
    """A service that has started leaves an empty store."""
    try:
        with closing(open_store(config.store)) as store:
            records = (record for record in store.records() if not record.key.owner.startswith(_COUNTS))
            return next(chain(store.entries(dated=False), records), None) is None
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

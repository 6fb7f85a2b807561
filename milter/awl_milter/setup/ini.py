"""Chooses the milter's own settings, in the INI file as it stands. A value that the admin chose stays."""

import ipaddress
import re
import time
from contextlib import closing, suppress

from awl.history import DAY
from awl.network import is_public
from awl.records import BEGUN_HERE, HISTORY, SECRET
from awl.stores import open_store
from awl.stores.errors import MissingStoreError, StoreError
from awl_milter.errors import CommandError
from awl_milter.settings.declared import Config
from awl_milter.setup.changes import Choices, Plan, appended, snippet
from awl_milter.site.postfix import Postfix
from awl_milter.stats.ledger import KEPT_DAYS, Ledger
from awl_milter.stats.summary import judged

_NEW_LIST = {
    "origin": ("trusted", "a sender cannot forge where their mail came from"),
    "count_once": ("yes", "copies and retries of a message count once"),
}
_MODES = {
    "watch": "mode = watch: the milter learns and counts, but changes no verdict.",
    "act": "mode = act: the milter's verdict takes the place of the scanner's.",
}
_NO_HISTORY = "the list has no history under SpamAssassin's rule, and this model makes fewer mistakes"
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

    def choose(self, section: str, name: str, value: str, reason: str) -> bool:
        """Unless the admin has chosen. Taking out a line that setup wrote is a choice too."""
        if self._path is None:
            self._plan.leave(f"No INI file is named that may be changed. {reason}", f"[{section}]\n{name} = {value}\n")
            return False
        found, written = _line(self._plan.text(self._path) or "", name), self._written(name)
        if written:
            is_free = found is not None and found["line"] == written == "rewrite_spam_headers = yes"
        else:  # the sample lists every default, so a line that is as there, under the same comment, is no choice
            sample = _line(snippet("awl-milter.ini"), name)
            is_free = found is None or (sample is not None and found[0].split() == sample[0].split())
        if is_free:
            self.set(section, name, value, reason)
        return is_free

    def set(self, section: str, name: str, value: str, reason: str) -> None:
        """Whatever the file says now."""
        line = f"{name} = {value}"
        if self._path is None:
            raise CommandError(f"there is no INI file in which to set {line}; name one with --config")
        text = self._plan.text(self._path) or ""
        if found := _line(text, name):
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


def plan_ini(
    plan: Plan, ini_file: OwnSettings, config: Config, postfix: Postfix, behind_filter: bool, choices: Choices
) -> None:
    if choices.mode and choices.mode != config.actions.mode:
        ini_file.set("action", "mode", choices.mode, _MODES[choices.mode])
    ini_file.choose("action", "rewrite_spam_headers", "rescued", _RESCUED)
    ini_file.choose(
        "action", "mark_own_mail", "no", "mark_own_mail: our headers stay off the mail that your users send."
    )
    policy, networks = config.policy, " ".join(public_networks(postfix))
    history = "an earlier setup left it so" if ini_file.settled else _history(config)
    is_new = not history
    model = _plan_model(plan, ini_file, policy.model, choices.model, history)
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
    if behind_filter and model == "awl" and not policy.count_once:
        ini_file.choose("awl", "count_once", "yes", "count_once: the filter may hand back a copy for each recipient.")
    if networks and not policy.trusted_networks:
        text = "The list has history, so its keys stay as they are. If these from mynetworks relay mail to you:"
        plan.leave(text, f"[awl]\ntrusted_networks = {networks}\n")


def _plan_model(plan: Plan, ini_file: OwnSettings, model: str, asked: str | None, history: str) -> str:
    if asked:
        model, why = asked, "you asked for it"
        ini_file.set("awl", "model", model, f"model = {model}: {why}.")
    elif model == "awl" and history:
        why = history
    elif model == "awl" and ini_file.choose("awl", "model", "reputation", f"model = reputation: {_NO_HISTORY}."):
        model, why = "reputation", _NO_HISTORY
    else:
        why = "your settings say so"
    plan.model = f"The model is {model}, since {why}."
    if model == "awl" and not asked:
        plan.model += " It removes few mistakes; setup --apply --model reputation chooses the better one."
    return model


def _history(config: Config) -> str:
    """Why the list must keep its model and keys, if it must.

    Only SpamAssassin's history and live mail are reasons. What our own commands put into an empty list is none.
    Nor is the reputation model's history under other settings, which an --undo leaves behind.
    """
    try:
        with closing(open_store(config.store)) as store:
            has_entries = next(store.entries(dated=False), None) is not None
            if has_entries and store.blind_spot:
                return "the list holds SpamAssassin's history"
            if any(record.key.name.startswith((HISTORY, SECRET)) for record in store.records()):
                return "" if config.policy.model == "awl" else "the list has history"
            if not has_entries:
                return ""
            today = int(time.time() // DAY)
            if any(judged(day.counts) for day in Ledger(store, config.policy.username).days(today - KEPT_DAYS, today)):
                return "live mail has been judged under it"
            return "" if store.find_records([BEGUN_HERE]) else "the list holds history under SpamAssassin's rule"
    except MissingStoreError:
        return ""
    except StoreError as error:
        return f"the list cannot be read, and so is not taken for new ({error})"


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

"""Has each scanner write a score on all mail, and leave the message unwrapped."""

import os
import re
from collections.abc import Callable

from awl_milter.settings.declared import Config
from awl_milter.setup.changes import Plan, appended, bare, snippet
from awl_milter.setup.folders import ConfigFolders
from awl_milter.site.routes import Scanner, Step
from awl_milter.site.scanners import Rspamd, read_report_safe

_RSPAMD, _SPAMASSASSIN, _AMAVIS = "rspamd/milter_headers.conf", "spamassassin/local.cf", "amavis/60-awl-milter"


def plan_scanner(
    plan: Plan, step: Step, config_folders: ConfigFolders, config: Config, rspamd: Callable[[], Rspamd]
) -> None:
    server, source, target = {
        Scanner.RSPAMD: ("rspamd", _RSPAMD, "local.d/milter_headers.conf"),
        Scanner.AMAVIS: ("amavis", _AMAVIS, "60-awl-milter"),
    }.get(step.scanner or Scanner.OTHER, ("spamassassin", _SPAMASSASSIN, "local.cf"))
    folder: str | None = getattr(config_folders, server)
    if step.scanner is Scanner.OTHER:
        return
    if folder is None or step.remote:
        why = f"there is no --{server}-config" if config_folders.only_named else "its settings are not on this machine"
        why = "it runs on another host" if step.remote else why
        plan.leave(f"{server} is left alone, since {why}. Its {target} needs:", bare(snippet(source)))
    elif server == "rspamd":
        _rspamd(plan, folder, os.path.join(folder, target), rspamd(), config)
    elif server == "spamassassin":
        _spamassassin(plan, folder)
    elif plan.text(path := os.path.join(folder, target)) is None:
        reason = "amavis writes no score on good mail, so history would hold only a sender's worst."
        plan.put(server, folder, path, snippet(source), reason)


def _rspamd(plan: Plan, folder: str, path: str, rspamd: Rspamd, config: Config) -> None:
    if any(name.lower() in config.policy.score.names for name in rspamd.score_headers):
        return
    text = plan.text(path)
    if text is None:
        text = snippet(_RSPAMD)
    else:
        use, extended = bare(snippet(_RSPAMD)).splitlines(keepends=True)
        routine = use[use.index("[") + 1 : use.index("]")]
        own = re.search(r'(?m)^[ \t]*use[ \t]*[=:]?[ \t]*(?:(\[)|("[^"]*"))', text)
        if own is None:
            text = appended(text, use)
        elif routine not in bare(text):
            rest = text[own.end() :]
            joined = (
                f"[{routine}{'' if rest.lstrip().startswith(']') else ', '}" if own[1] else f"[{routine}, {own[2]}]"
            )
            text = text[: own.start(own.lastindex or 1)] + joined + rest
        if "extended_spam_headers" not in bare(text):
            text = appended(text, extended)
    plan.put("rspamd", folder, path, text, "rspamd writes no score until it is told to, and serve needs one.")


def _spamassassin(plan: Plan, folder: str) -> None:
    value, path, conditional = read_report_safe(folder)
    if conditional or os.path.dirname(os.path.abspath(path)) != folder:
        if conditional or value != "0":
            plan.leave(
                f"{path} is left alone: it is included, or has conditions. It needs:", bare(snippet(_SPAMASSASSIN))
            )
    elif value != "0" and not (text := plan.text(path) or "").endswith(
        lines := snippet(_SPAMASSASSIN).split("\n\n")[1]
    ):
        reason = "SpamAssassin wraps what it flags in a report. That hides the origin, and a rescue would stay wrapped."
        plan.put("spamassassin", folder, path, appended(text, lines), reason)

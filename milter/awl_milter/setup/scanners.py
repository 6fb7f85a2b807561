"""Has each scanner write a score on all mail, and leave the message unwrapped."""

import os
import re
from collections.abc import Callable

from awl_milter.settings.declared import Config
from awl_milter.setup.changes import Plan, appended, bare, snippet
from awl_milter.setup.folders import ConfigFolders
from awl_milter.site.routes import Scanner, Step
from awl_milter.site.scanners import ESCAPE_ROUTINE, Rspamd, read_report_safe

_RSPAMD, _SPAMASSASSIN, _AMAVIS = "rspamd/milter_headers.conf", "spamassassin/local.cf", "amavis/60-awl-milter"
_USE = re.compile(r'(?m)^[ \t]*use[ \t]*[=:]?\s*(\[(?:#.*\n|[^\]#])*\]|"[^"]*")')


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
    else:
        _amavis(plan, folder, os.path.join(folder, target))


def _amavis(plan: Plan, folder: str, path: str) -> None:
    verify = "amavis must verify DKIM itself, or a large signed message is taken for a forgery."
    if (text := plan.text(path)) is None:
        reason = "amavis writes no score on good mail, so history would hold only a sender's worst."
        plan.put("amavis", folder, path, snippet(_AMAVIS), reason, verify)
        plan.starts_scoring.add("amavis")
    elif "$enable_dkim_verification" not in text:
        *_, lines, end = snippet(_AMAVIS).split("\n\n")
        plan.put("amavis", folder, path, appended(text.removesuffix(f"\n{end}"), f"{lines}\n\n{end}"), verify)


def _rspamd(plan: Plan, folder: str, path: str, rspamd: Rspamd, config: Config) -> None:
    has_score = any(name.lower() in config.policy.score.names for name in rspamd.score_headers)
    if not has_score:
        text = plan.text(path)
        text = snippet(_RSPAMD) if text is None else _using(text, "x-spam-status")
        if "extended_spam_headers" not in bare(text):
            text = appended(text, "extended_spam_headers = true;\n")
        plan.put("rspamd", folder, path, text, "rspamd writes no score until it is told to, and serve needs one.")
        plan.starts_scoring.add("rspamd")
    if rspamd.escapes or (has_score and "X-Spamd-Result" not in rspamd.score_headers):
        return
    text, routine = plan.text(path), snippet(_RSPAMD).split("\n\n")[-1]
    if text is None or rspamd.has_own_code or (has_score and not _USE.search(text)):
        advice = f'rspamd\'s milter_headers is left alone. It needs "{ESCAPE_ROUTINE}" last in use, and in custom:'
        plan.leave(advice, bare(routine))
        return
    text = _using(text if f"{ESCAPE_ROUTINE} =" in text else appended(text, routine), ESCAPE_ROUTINE)
    plan.put("rspamd", folder, path, text, "rspamd quotes senders' text, which must not pass for one of its symbols.")


def _using(text: str, routine: str) -> str:
    """With this routine last in rspamd's list."""
    if (own := _USE.search(text)) is None:
        return appended(text, f'use = ["{routine}"];\n')
    names = re.sub(r"#.*", lambda comment: " " * len(comment[0]), own[1])
    if f'"{routine}"' in names:
        return text
    if not names.startswith("["):
        return f'{text[: own.start(1)]}[{names}, "{routine}"]{text[own.end() :]}'
    names = names[:-1].rstrip()
    end = own.start(1) + len(names)
    return f'{text[:end]}{"" if names[-1] in "[," else ", "}"{routine}"{text[end:]}'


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

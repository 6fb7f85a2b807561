"""Tries the site's Sieve scripts on samples, as they look before and after a scanner writes more headers.

Setup does not guess what a rule means: it runs it, with Pigeonhole's sieve-test, which delivers nothing.
"""

import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

from awl_milter.errors import CommandError
from awl_milter.setup import files
from awl_milter.setup.changes import Plan
from awl_milter.site.dovecot import Dovecot
from awl_milter.site.programs import attempt, find

_LETTER = "From: ann@example.com\nTo: bo@example.net\nSubject: Minutes\nMessage-ID: <1@example.com>\n\nHello.\n"
_AMAVIS = """X-Spam-Flag: NO\nX-Spam-Score: {0}\nX-Spam-Level: {1}
X-Spam-Status: No, score={0} tagged_above=-999 required=6.31 tests=[BAYES_00=-1.9, SPF_PASS=-0.001] autolearn=no\n"""
_RSPAMD = """X-Spam-Status: {1}, score={0}\nX-Rspamd-Action: {2}\nX-Rspamd-Server: mx\nX-Rspamd-Queue-Id: 1
X-Spamd-Result: default: False [{0} / 15.00]; BAYES_HAM(-3.00)[99.99%]; MIME_GOOD(-0.10)[text/plain]\n"""


class Sample(NamedTuple):
    before: str
    added: str
    flagged: bool = False


_SAMPLES = {
    "amavis": [Sample("", _AMAVIS.format(-1.9, "")), Sample("", _AMAVIS.format(1.5, "*"))],
    "rspamd": [
        Sample("", _RSPAMD.format("-0.50", "No", "no action")),
        Sample("X-Spam: Yes\n", _RSPAMD.format("14.00", "Yes", "add header"), flagged=True),
    ],
}


def try_scripts(plan: Plan, dovecot: Dovecot) -> None:
    """Raises CommandError if a sample would end elsewhere."""
    scanners = sorted(_SAMPLES.keys() & plan.starts_scoring)
    paths = dovecot.delivery_scripts + dovecot.users_scripts if scanners else []
    for script, path in {files.read(path) or "": path for path in reversed(paths)}.items():
        for scanner in scanners if re.search("(?i)spam|include", script) else ():
            try:
                for sample in _SAMPLES[scanner]:
                    _try(dovecot, path, script, scanner, sample)
            except OSError as error:
                plan.leave(f"{path} could not be tried on the headers that {scanner} will add: {error}")


def _try(dovecot: Dovecot, path: str, script: str, scanner: str, sample: Sample) -> None:
    """Only flagged mail may end elsewhere, and only by going from the inbox to a folder."""
    before, _ = _run(dovecot, script, sample.before)
    after, line = _run(dovecot, script, sample.before + sample.added)
    is_filed = before == ["store message in folder: INBOX"] and len(after) == 1 and after[0].startswith("store")
    if after == before or (sample.flagged and is_filed):
        return
    tests = re.findall(r"(?m)^\s*(?:\} *)?((?:els)?if\b[^{]*)", "\n".join(script.split("\n")[:line]))
    rule = " ".join(tests[-1].split()) if tests else "no test"
    raise CommandError(
        f"{scanner} must write its score on all mail. But on {'flagged' if sample.flagged else 'clean'} mail, "
        f"{path} line {line} ({rule}) would then {', '.join(after)}. "
        "Mend that rule, and run setup again. Nothing was changed"
    )


def _run(dovecot: Dovecot, script: str, headers: str) -> tuple[list[str], int]:
    """What would be done with the message, and the line of the last action. It runs as nobody, on copies."""
    with tempfile.TemporaryDirectory() as folder:
        files.write(f"{folder}/script.sieve", script)
        files.write(f"{folder}/message", headers + _LETTER)
        settings = {"mail_plugins": "", "mail_home": folder, "mail_privileged_group": "", "first_valid_uid": "1"}
        if os.geteuid() == 0:
            settings |= {"mail_uid": "65534", "mail_gid": "65534", "last_valid_uid": "0", "last_valid_gid": "0"}
            Path(folder).chmod(0o755)
        command = [find("sieve-test") or "sieve-test", "-c", dovecot.file, "-t", "-", "-Tlevel=actions"]
        command += [word for name, value in settings.items() for word in ("-o", f"{name}={value}")]
        done = attempt([*command, f"{folder}/script.sieve", f"{folder}/message"])
    if "Implicit keep" not in done.stdout:
        raise OSError(" ".join(done.stderr.splitlines()[:1]))
    lines = re.findall(r"(?m)^ *(\d+): \S.* action", done.stdout)
    return re.findall(r"(?m)^ \* (.+)", done.stdout), int(lines[-1]) if lines else 1

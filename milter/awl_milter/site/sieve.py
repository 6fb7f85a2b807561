"""What the site's Sieve scripts do with a sample. Whatever cannot be tried raises OSError.

We do not guess what a rule means: we run it, with Pigeonhole's sieve-test, which delivers nothing.
"""

import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

from awl_milter.site.dovecot import Dovecot
from awl_milter.site.programs import attempt, find

_STORE = "store message in folder: "
KEPT = [f"{_STORE}INBOX"]
_LETTER = "From: ann@example.com\nTo: bo@example.net\nSubject: Minutes\nMessage-ID: <1@example.com>\n\nHello.\n"
RSPAMD_FLAGS = "X-Spam: Yes\nX-Spam-Status: Yes, score=7.00\nX-Rspamd-Action: add header\n"
SPAMASSASSIN_FLAGS = (
    "X-Spam-Flag: YES\nX-Spam-Score: 7.0\nX-Spam-Level: *******\nX-Spam-Status: Yes, score=7.0 required=5.0\n"
)
LIFTED = "X-AWL-Score: 7.0\nX-AWL-Status: Yes, score=7.0 required=5.0 prescore=1.0 delta=6.0\n"
RESCUED = "X-AWL-Score: 1.0\nX-AWL-Status: No, score=1.0 required=5.0 prescore=7.0 delta=-6.0\n"


class Rule(NamedTuple):
    """`kind` is before, default or after. `folder` is empty if the rule does anything but file the message."""

    path: str
    kind: str
    folder: str


def rule_for(dovecot: Dovecot, headers: str) -> Rule | None:
    """The first of the site's scripts that keeps mail out of the inbox for having these headers."""
    failure = None
    for path, kind in dovecot.delivery_scripts.items():
        try:
            script = Path(path).read_text(errors="replace")
            actions, _ = run_script(dovecot, script, headers)
            if KEPT[0] not in actions and actions != run_script(dovecot, script, "")[0]:
                is_filed = len(actions) == 1 and actions[0].startswith(_STORE)
                return Rule(path, kind, actions[0].removeprefix(_STORE) if is_filed else "")
        except OSError as error:
            failure = OSError(f"{path}: {error}")
    if failure:
        raise failure
    return None


def run_script(dovecot: Dovecot, script: str, headers: str) -> tuple[list[str], int]:
    """What would be done with the message, and the line of the last action. It runs as nobody, on copies."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (("script.sieve", script), ("message", headers + _LETTER)):
            Path(folder, name).write_text(text, encoding="utf-8", errors="surrogateescape")
            Path(folder, name).chmod(0o644)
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

"""Tries the site's Sieve scripts on samples, as they look before and after a scanner writes more headers."""

import re
from typing import NamedTuple

from awl_milter.errors import CommandError
from awl_milter.setup import files
from awl_milter.setup.changes import Plan
from awl_milter.site.dovecot import Dovecot
from awl_milter.site.sieve import KEPT, run_script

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
    paths = [*dovecot.delivery_scripts, *dovecot.users_scripts] if scanners else []
    for script, path in {files.read(path) or "": path for path in reversed(paths)}.items():
        for scanner in scanners if re.search("(?i)spam|include", script) else ():
            try:
                for sample in _SAMPLES[scanner]:
                    _try(dovecot, path, script, scanner, sample, plan.watches)
            except OSError as error:
                plan.leave(f"{path} could not be tried on the headers that {scanner} will add: {error}")


def _try(dovecot: Dovecot, path: str, script: str, scanner: str, sample: Sample, watches: bool) -> None:
    """Only flagged mail may end elsewhere, only by going from the inbox to a folder, and not under watch."""
    before, _ = run_script(dovecot, script, sample.before)
    after, line = run_script(dovecot, script, sample.before + sample.added)
    is_filed = before == KEPT and len(after) == 1 and after[0].startswith("store")
    may_act = sample.flagged and is_filed
    if after == before or (may_act and not watches):
        return
    tests = re.findall(r"(?m)^\s*(?:\} *)?((?:els)?if\b[^{]*)", "\n".join(script.split("\n")[:line]))
    rule = " ".join(tests[-1].split()) if tests else "no test"
    raise CommandError(
        f"{scanner} must write its score on all mail. But on {'flagged' if sample.flagged else 'clean'} mail, "
        f"{path} line {line} ({rule}) would then {', '.join(after)}. "
        f"Mend that rule, and run setup again{', or let it move that mail with --act' * may_act}. Nothing was changed"
    )

"""Has Dovecot file mail by the milter's verdict: through the site's own rules if it has any, else through ours."""

import re
from itertools import count

from awl_milter.site.dovecot import Dovecot
from awl_milter.site.postfix import Postfix
from awl_milter.site.setup import files
from awl_milter.site.setup.changes import Plan
from awl_milter.site.setup.planning.delivery import plan_delivery, plan_exceptions
from awl_milter.site.setup.planning.dovecot_files import USUAL_SCRIPTS, DovecotFiles
from awl_milter.site.setup.planning.own import OwnSettings
from awl_milter.site.setup.snippets import bare, snippet

_NAME = "96-awl-milter-junk.conf"


def plan_filing(plan: Plan, dovecot: Dovecot, postfix: Postfix, postfix_folder: str, own: OwnSettings) -> None:
    plan_exceptions(plan, postfix_folder)
    folder = DovecotFiles(plan, dovecot)
    scripts = {path: bare((files.read(path) or "") + "\n").lower() for path in dovecot.delivery_scripts}
    if folder.has(_NAME) or any("x-awl-" in text for text in scripts.values()):
        return
    if theirs := [path for path, text in scripts.items() if re.search("x-spam|x-rspamd|spamtest", text)]:
        reason = f"rewrite_spam_headers: {theirs[0]} files by the scanner's headers, so they must follow the verdict."
        if not own.choose("action", "rewrite_spam_headers", "yes", reason):
            plan.leave(f"{theirs[0]} files by the scanner's verdict. To file by ours:", _by_hand())
    elif dovecot.speaks("pop3"):
        plan.leave("Spam is not filed, since POP3 users would never see Junk. To file it, in sieve_before:", _by_hand())
    elif plan_delivery(plan, dovecot, postfix, postfix_folder):
        junk = dovecot.junk
        name = junk.prefix + junk.name
        script = folder.add_script(
            "junk.sieve", {'"Junk"': f'"{name}"'}, "It files by our verdict, else the scanner's."
        )
        reason = f"Spam goes to {name}, after your own global scripts and ahead of users' scripts."
        folder.add_settings(_NAME, _settings(dovecot, folder), reason, script)


def _by_hand() -> str:
    return bare(snippet("dovecot/junk.sieve"))


def _settings(dovecot: Dovecot, folder: DovecotFiles) -> str:
    junk = dovecot.junk
    changes = {
        USUAL_SCRIPTS: folder.scripts,
        "namespace inbox": f"namespace {junk.namespace}",
        "mailbox Junk": f'mailbox "{junk.name}"' if " " in junk.name else f"mailbox {junk.name}",
    }
    if dovecot.version == "2.3":
        names = (f"sieve_before{number if number > 1 else ''}" for number in count(1))
        changes["sieve_before"] = next(name for name in names if not dovecot.sieve(name))
    text = folder.source(_NAME, changes)
    for protocol in ("lmtp", "lda"):
        if dovecot.loads("sieve", protocol):
            text = re.sub(rf"(?ms)^protocol {protocol} {{.*?^}}\n", "", text)
    return text if junk.namespace and not junk.automatic else text.rpartition("\n\n")[0] + "\n"

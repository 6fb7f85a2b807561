"""Has Postfix hand system users' mail to Dovecot, but only where it then lands in the same inbox."""

import os
import pwd
import re

from awl_milter.site.dovecot import Dovecot
from awl_milter.site.postfix import Postfix
from awl_milter.site.programs import find
from awl_milter.site.setup.changes import Plan
from awl_milter.site.setup.planning.dovecot_files import DovecotFiles
from awl_milter.site.setup.planning.postfix_text import get_setting, set_setting
from awl_milter.site.setup.servers import postfix_runs, runs_from
from awl_milter.site.setup.snippets import bare, snippet

_NAME, _TABLE, _SETTING = "97-awl-milter-lmtp.conf", "awl-milter.mailboxes", "mailbox_transport_maps"
_WAYS = ("mailbox_command", "mailbox_command_maps", "mailbox_transport", _SETTING)


def plan_delivery(plan: Plan, dovecot: Dovecot, postfix: Postfix, postfix_folder: str) -> bool:
    """Whether arriving mail will pass through Dovecot."""
    ways = " ".join(postfix.setting(name) for name in (*_WAYS, "virtual_transport", "local_transport"))
    main, table = (os.path.join(postfix_folder, name) for name in ("main.cf", _TABLE))
    if re.search(f"dovecot|lmtp:|{_TABLE}", ways):
        return True
    folder, queue = DovecotFiles(plan, dovecot), postfix.setting("queue_directory")
    names = {"/var/spool/postfix": queue, "user = postfix": f"user = {postfix.setting('mail_owner')}"}
    listener = folder.source(_NAME, names)
    if obstacle := _obstacle(dovecot, postfix, postfix_folder):
        if dovecot.loads("sieve", "lmtp") or dovecot.loads("sieve", "lda"):  # so mail gets there some other way
            return True
        plan.leave(
            f"Spam is not filed: Postfix delivers without Dovecot's Sieve, and that is left alone since {obstacle}. "
            "Have mailbox_transport or virtual_transport be lmtp:unix:private/dovecot-lmtp, and run setup again. "
            "For system users, Dovecot then needs:",
            bare(listener),
        )
        return False
    reason = "Dovecot takes mail from Postfix over LMTP, and writes it to the same inbox."
    needed = folder.add_settings(_NAME, listener, reason)
    text = _sparing_homeless(snippet(f"postfix/{_TABLE}", {}))
    plan.put("postfix", postfix_folder, table, text, "Root, system accounts and those without a home stay as they are.")
    value = get_setting(snippet("postfix/dovecot.main.cf", {"/etc/postfix": postfix_folder}), _SETTING)
    reason = "Postfix writes mailboxes itself, so no Sieve script can file spam. Users' mail now goes through Dovecot."
    plan.put("postfix", postfix_folder, main, set_setting(plan.text(main) or "", _SETTING, [value]), reason)
    plan.tie(main, table, needed)
    return True


def plan_exceptions(plan: Plan, postfix_folder: str) -> None:
    """For the accounts made since delivery was handed over."""
    if text := plan.text(table := os.path.join(postfix_folder, _TABLE)):
        plan.put(
            "postfix", postfix_folder, table, _sparing_homeless(text), "Dovecot defers mail for those without a home."
        )


def _sparing_homeless(table: str) -> str:
    """With each account that has no home among the exceptions in its first line."""
    homeless = [
        re.escape(user.pw_name) for user in pwd.getpwall() if user.pw_uid >= 1000 and not os.path.isdir(user.pw_dir)
    ]

    def extended(names: re.Match[str]) -> str:
        return "|".join(dict.fromkeys([*names[0].split("|"), *homeless]))

    return re.sub(r"(?m)(?<=^if !/\^\()[^)]*", extended, table, count=1)


def _obstacle(dovecot: Dovecot, postfix: Postfix, postfix_folder: str) -> str | None:
    if own := [name for name in (*_WAYS, "virtual_mailbox_maps") if postfix.setting(name)]:
        return f"you have set {own[0]}"
    if not postfix.setting("local_transport").startswith("local"):
        return "you have set local_transport"
    if not dovecot.speaks("lmtp"):
        return "Dovecot has no LMTP (apt install dovecot-lmtpd)"
    if not dovecot.has_only_system_users:
        return "Dovecot's users are not simply those of the system"
    home = postfix.setting("home_mailbox")
    place = f"~/{home}" if home else f"{postfix.setting('mail_spool_directory')}/%u"
    is_maildir = (home or postfix.setting("mail_spool_directory")).endswith("/")
    if dovecot.inbox != f"{'maildir' if is_maildir else 'mbox'}:{os.path.normpath(place)}":
        return "Dovecot's inbox is not the one that Postfix writes"
    if postfix.setting("recipient_delimiter") not in ("", dovecot.value("recipient_delimiter")):
        return "the two differ in recipient_delimiter"
    if postfix_runs(postfix_folder) and not runs_from(find("doveconf") or "doveconf", dovecot.file):
        return "Dovecot is not running, and mail would wait for it"
    return None

"""Run before the package is removed. It exits with 3 if a mail server could not do without the milters.

Whether mail may pass unjudged is the admin's to say. Otherwise it takes back what setup changed, since
Dovecot's settings name our user, and our Sieve script believes a header that nothing would guard any longer.
"""

import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from awl_milter.errors import ConfigError
from awl_milter.settings.declared import Config
from awl_milter.settings.ini import load_config
from awl_milter.settings.sockets import Endpoint
from awl_milter.site.postfix import Postfix, split_list
from awl_milter.site.programs import find
from awl_milter.site.routes import Role, Step, milter_step

_LISTS = {"smtpd": "smtpd_milters", "cleanup": "non_smtpd_milters"}
_PACKAGE_FILE = re.compile(r"\w+:/usr/share/awl-milter/[^\s,}]+")
_SENDMAIL_CF = Path("/etc/mail/sendmail.cf")


def in_postfix(postfix: Postfix, sockets: Sequence[Endpoint]) -> Iterator[str]:
    folder = postfix.setting("config_directory")
    for name, service in postfix.services.items():
        if service.program not in _LISTS:
            continue
        for setting, text in _milters(postfix, name, _LISTS[service.program]):
            step = milter_step(name, setting, text, postfix.setting("queue_directory"), service.chrooted)
            own = re.findall(r"default_action\s*=\s*(\w+)", text)
            action = own[-1] if own else postfix.setting("milter_default_action", name)
            if _is_ours(step, sockets) and action.lower() != "accept":
                where = f"master.cf, {name}" if postfix.overrides(setting, name) else "main.cf"
                yield f"{folder}/{where}: {setting} has {text} without default_action=accept"
        for setting in ("header_checks", "smtpd_milter_maps"):
            for table in _PACKAGE_FILE.findall(postfix.setting(setting, name)):
                yield f"{folder}: {setting} reads {table}, which goes with the package"


def _milters(postfix: Postfix, service: str, setting: str) -> Iterator[tuple[str, str]]:
    for text in postfix.items(setting, service):
        yield setting, text
    for table in postfix.items("smtpd_milter_maps", service) if setting == "smtpd_milters" else ():
        with suppress(OSError):  # a database cannot be listed
            for _, value in postfix.entries(table):
                yield from (("smtpd_milter_maps", text) for text in split_list(value))


def _is_ours(step: Step, sockets: Sequence[Endpoint]) -> bool:
    return not step.remote and any(map(step.is_at, sockets))


def in_sendmail(text: str, sockets: Sequence[Endpoint]) -> Iterator[str]:
    for line in re.findall(r"^X.*\bF=[TR4].*", text, re.MULTILINE):
        for address in re.findall(r"\bS=([^,\s]+)", line):
            with suppress(ValueError):
                endpoint = Endpoint.parse(address)
                if _is_ours(Step(Role.UNKNOWN, "", "", line, endpoint=endpoint, path=endpoint.path), sockets):
                    yield f"{_SENDMAIL_CF}: the filter at {address} has an F= flag"


def dependents() -> Iterator[str]:
    try:
        options = load_config(with_store=False).milter
    except ConfigError:
        options = Config().milter
    sockets = [options.socket, options.guard_socket]
    if postconf := find("postconf"):
        try:
            first = Postfix(postconf, None)
            yield from in_postfix(first, sockets)
            for folder in first.items("multi_instance_directories"):
                yield from in_postfix(Postfix(postconf, folder), sockets)
        except OSError as error:
            print(f"awl-milter: cannot tell whether Postfix needs the milter: {error}", file=sys.stderr)
    elif find("sendmail-mta") and _SENDMAIL_CF.exists():
        yield from in_sendmail(_SENDMAIL_CF.read_text(errors="replace"), sockets)


def undo_setup() -> None:
    if subprocess.run(["/usr/bin/awl-milter", "setup", "--undo"], check=False).returncode:
        print(
            "awl-milter: setup's changes stay, such as the milters in main.cf. Mail still passes. To take them out,",
            "install the package again, mend what is named above, and run awl-milter setup --undo.",
            sep="\n",
            file=sys.stderr,
        )
    if left := sorted(map(str, Path("/etc/dovecot").glob("*/9[056]-awl-milter*.conf"))):
        print(
            "awl-milter: Dovecot would believe a forged X-AWL-Status, and fail after deluser awl-milter. Run:",
            f"  rm {' '.join(left)} && doveadm reload",
            sep="\n",
            file=sys.stderr,
        )


def main() -> int:
    if not (found := list(dict.fromkeys(dependents()))):
        undo_setup()
        return 0
    advice = (
        "Take it out there, or let mail pass without it: in Postfix, { ADDRESS, default_action=accept };\n"
        "in Sendmail, no F= flag. Reload the mail server, and remove the package again."
    )
    lines = [f"  {line}" for line in found]
    print(
        "awl-milter: not removed, since mail would be deferred without it:", *lines, advice, sep="\n", file=sys.stderr
    )
    return 3


if __name__ == "__main__":
    sys.exit(main())

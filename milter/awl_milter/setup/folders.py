"""The configuration folders that setup may change."""

import os
from dataclasses import dataclass

from awl_milter.errors import ConfigError
from awl_milter.settings.ini import SYSTEM_FILE
from awl_milter.site.programs import find, run, same
from awl_milter.site.scanners import AMAVIS_FOLDER, spamassassin_folder


@dataclass(frozen=True)
class ConfigFolders:
    """Each is a folder, but for the INI file. None: not installed, or not to be touched."""

    postfix: str | None = None
    dovecot: str | None = None
    rspamd: str | None = None
    spamassassin: str | None = None
    amavis: str | None = None
    ini: str | None = None
    only_named: bool = False


def default_folder(server: str) -> str | None:
    if server == "postfix":
        postconf = find("postconf")
        return run([postconf, "-dh", "config_directory"]).strip() if postconf else None
    program, folder = {
        "dovecot": ("doveconf", "/etc/dovecot"),
        "rspamd": ("rspamadm", "/etc/rspamd"),
        "spamassassin": ("spamassassin", spamassassin_folder()),
        "amavis": ("amavisd", AMAVIS_FOLDER),
    }[server]
    return folder if os.path.isdir(folder) and (find(program) or find(f"{program}-new")) else None


def is_default(server: str, folder: str) -> bool:
    return same(folder, default_folder(server))


def choose_folders(named: dict[str, str | None], ini: str | None, ini_named: bool) -> ConfigFolders:
    """Once a named folder is not the machine's own, no default is used: this is another site, or a trial."""
    for server, folder in named.items():
        if folder and not os.path.isdir(folder):
            raise ConfigError(f"--{server}-config: {folder} is not a folder")
    only_named = any(folder and not is_default(server, folder) for server, folder in named.items())
    if only_named and not named["postfix"]:
        raise ConfigError("with a folder that is not the default, only named ones are used; add --postfix-config")
    folders = {
        server: os.path.abspath(folder) if folder else None if only_named else default_folder(server)
        for server, folder in named.items()
    }
    if not ini or not os.path.isfile(ini) or (only_named and not ini_named and same(ini, SYSTEM_FILE)):
        ini = None
    return ConfigFolders(**folders, ini=ini and os.path.abspath(ini), only_named=only_named)

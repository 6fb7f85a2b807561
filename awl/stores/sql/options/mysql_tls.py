"""MySQL's TLS options. Any of them makes TLS required, unless it says that it is off or optional."""

import ssl
from collections.abc import Mapping
from typing import Any

from awl.stores.errors import StoreSettingError
from awl.stores.sql.options import values
from awl.stores.sql.options.values import Reader, boolean, or_none, refusal

SAME = {
    "ssl_ca_file": "ssl_ca",
    "ssl_ca_path": "ssl_capath",
    "ssl_client_cert": "ssl_cert",
    "ssl_client_key": "ssl_key",
    "ssl_verify_identity": "ssl_check_hostname",
    "ssl_verify_server_cert": "ssl_check_hostname",
}
_FILES = ("ssl_ca", "ssl_capath", "ssl_cert", "ssl_key")
_SWITCHES = ("ssl", "ssl_disabled", "ssl_optional", "ssl_check_hostname")
READERS: dict[str, Reader] = {
    **dict.fromkeys(_FILES, or_none(values.path)),
    **dict.fromkeys(_SWITCHES, or_none(boolean)),
    **dict.fromkeys(("ssl_cipher", "ssl_key_password"), or_none(str)),
    "ssl_verify_cert": or_none(lambda text: text.lower() in ("required", "optional") or boolean(text)),
}
READERS |= {other: READERS[name] for other, name in SAME.items()}
_DEMANDS = (*_FILES, "ssl_cipher", "ssl_key_password", "ssl_verify_cert", "ssl_check_hostname")


def arguments(given: Mapping[str, Any], spelled: Mapping[str, str], in_file: Mapping[str, str]) -> dict[str, Any]:
    """PyMySQL's arguments. `spelled` has the names as they were written, and `in_file` the option file's values."""
    asked = {name: value for name, value in given.items() if name in READERS and value is not None}
    demands = [name for name in _DEMANDS if asked.get(name)]
    if asked.get("ssl_disabled") or asked.get("ssl") is False:
        if demands or asked.get("ssl"):
            raise refusal(spelled[(*demands, "ssl")[0]], "cannot be used with TLS turned off")
        return {"ssl_disabled": True}
    if asked.get("ssl_optional"):
        if demands:
            raise refusal(spelled["ssl_optional"], f"cannot be used with {spelled[demands[0]]}")
        return {}
    if not (demands or asked.get("ssl") or "ssl_check_hostname" in asked):
        return {}
    for name in (*_FILES, "ssl_cipher"):
        if value := in_file.get(name.replace("_", "-")):
            asked.setdefault(name, value)
    # Given an authority, PyMySQL checks the host's name too. Perl does so only when told to.
    has_authority = "ssl_ca" in asked or "ssl_capath" in asked
    is_perl = any(not spelled[name].startswith("ssl") for name in asked if name in spelled)
    verify = asked.get("ssl_verify_cert", has_authority or asked.get("ssl_check_hostname", False))
    check_name = asked.get("ssl_check_hostname", has_authority and verify and not is_perl)
    if check_name and not verify:
        raise refusal(spelled["ssl_check_hostname"], f"contradicts {spelled['ssl_verify_cert']}")
    if "ssl_cert" not in asked and (key := next((name for name in demands if name.startswith("ssl_key")), None)):
        raise refusal(spelled[key], "needs a client certificate too")
    try:
        return {"ssl": _context(asked, verify, check_name)}
    except OSError as error:
        names = ", ".join(spelled[name] for name in demands)
        raise StoreSettingError(f"the TLS options in the store's URL ({names}) cannot be used: {error}") from None


def _context(asked: Mapping[str, Any], verify: bool, check_name: bool) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=asked.get("ssl_ca"), capath=asked.get("ssl_capath"))
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # the certificates that MySQL makes for itself fail it
    context.check_hostname = check_name
    context.verify_mode = ssl.CERT_REQUIRED if verify else ssl.CERT_NONE
    if "ssl_cert" in asked:
        context.load_cert_chain(asked["ssl_cert"], asked.get("ssl_key"), asked.get("ssl_key_password", ""))
    if "ssl_cipher" in asked:
        context.set_ciphers(asked["ssl_cipher"])
    return context

"""The package as a file."""

import hashlib
import re

from tests.support.process import ROOT, call, need


def test_lintian_finds_no_error(package):
    assert "E: " not in call(need("lintian"), "--fail-on", "error", package)


def test_the_conffile_is_as_first_shipped():
    """After any change to it, an upgrade would stop to ask every admin who has edited theirs."""
    assert hashlib.sha256((ROOT / "deb/awl-milter.ini").read_bytes()).hexdigest().startswith("b02a4f15530554d3")


def test_it_holds_no_machine_code_and_credits_what_it_bundles(package, folder):
    call("dpkg-deb", "-x", package, folder)
    assert list(folder.rglob("*.so")) == []
    bundled = {path.name.partition("-")[0] for path in folder.glob("usr/share/awl-milter/lib/*.dist-info")}
    credits = (folder / "usr/share/doc/awl-milter/copyright").read_text()
    assert {name.replace("_", "-") for name in bundled} == {
        *re.findall(r"^([\w-]+)\n    [BC]", credits, re.M),
        "awl-milter",
    }
    assert credits.count("Permission is hereby granted") >= 2 and "Redistribution and use" in credits

from pathlib import Path

import pytest

from tests.support.debian import Debian
from tests.support.process import ROOT, call, need


@pytest.fixture(scope="session")
def package(session_folder):
    """Building it needs the package index."""
    need("dpkg-deb", "root")
    return Path(call(ROOT / "run", "deb", session_folder / "dist").strip())


@pytest.fixture(scope="module", params=["bookworm", "trixie"])
def debian(request, package, module_folder):
    """A fresh Debian 12 or 13 with Postfix, rspamd and Dovecot, which one module's tests share."""
    with Debian(module_folder / request.param, f"{request.param}-mail") as copy:
        copy.apt("update")
        yield copy

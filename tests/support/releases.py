"""Earlier releases, taken from the project's own history."""

import sys

from tests.support.process import ROOT, call, need

VERSION_1_0, VERSION_1_1, VERSION_1_2 = "8357fd6", "e250339", "e306792"


def check_out(commit, folder):
    need("git", f"commit:{commit}")
    folder.mkdir()
    call("git", "-c", "safe.directory=*", "-C", ROOT, "archive", "-o", folder / "source.tar", commit)
    call("tar", "-xf", "source.tar", cwd=folder)
    return folder


def program(source):
    """The command of a release that is checked out there, on this Python's libraries."""
    start = f"import sys; sys.path[:0] = [{str(source)!r}, {str(source / 'milter')!r}]"
    return [sys.executable, "-c", f"{start}; from awl_milter.cli import main; main()"]

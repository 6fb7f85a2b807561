import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import databases
from tests.support.process import wait_for
from tests.support.site import Site

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

STORES = ["lmdb", "berkeley", "sqlite", "postgresql", "pgbouncer", "mysql", "redis", "cluster"]


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
        report.longrepr = f"skipped under --no-skips: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def away_from_the_real_site(tmp_path_factory):
    """No test may find this machine's own settings or store."""
    home = tmp_path_factory.mktemp("state")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWL_MILTER_CONFIG", os.devnull)
        patch.setenv("XDG_STATE_HOME", str(home))
        for name in ("STATE_DIRECTORY", "NOTIFY_SOCKET", "PYTHONPATH"):
            patch.delenv(name, raising=False)
        yield


def open_folder():
    """Unlike tmp_path, one that servers running as other users can enter, with a short name."""
    path = Path(tempfile.mkdtemp(prefix="awl"))
    path.chmod(0o755)
    yield path
    shutil.rmtree(path, ignore_errors=True)


folder = pytest.fixture(name="folder")(open_folder)
module_folder = pytest.fixture(name="module_folder", scope="module")(open_folder)
session_folder = pytest.fixture(name="session_folder", scope="session")(open_folder)


@pytest.fixture
def stack(folder):
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def site(folder):
    with Site(folder) as site:
        yield site


@pytest.fixture(scope="session")
def postgresql(session_folder):
    with databases.Postgresql(session_folder / "postgresql") as server:
        yield server


@pytest.fixture(scope="session")
def pgbouncer(session_folder, postgresql):
    with databases.Pgbouncer(session_folder / "pgbouncer", postgresql) as server:
        yield server


@pytest.fixture(scope="session")
def mysql(session_folder):
    with databases.Mariadb(session_folder / "mysql") as server:
        yield server


@pytest.fixture(scope="session")
def redis(session_folder):
    with databases.Redis(session_folder / "redis") as server:
        yield server


@pytest.fixture(scope="session")
def cluster(session_folder):
    with databases.RedisCluster(session_folder / "cluster", replicas=0) as server:
        yield server


@pytest.fixture(scope="session")
def redis_ways(session_folder):
    with databases.RedisWays(session_folder / "ways") as server:
        yield server


@pytest.fixture(scope="session")
def sentinel(session_folder):
    """It has been through a failover."""
    with databases.RedisSentinel(session_folder / "sentinel") as server:
        server.watcher.sentinel_failover("main")
        wait_for(lambda: server.port == server.nodes[1], "the failover")
        yield server


@pytest.fixture
def new_store(request, folder):
    """Gives the [store] settings of an empty store of some kind."""

    def settings_for(kind):
        if kind in ("lmdb", "berkeley"):
            return {"url": str(folder / f"list-{kind}"), "format": kind}
        if kind.startswith("redis-"):
            return {"url": request.getfixturevalue("redis_ways").empty_store(kind.removeprefix("redis-"))}
        if kind == "sqlite":
            return {"url": f"sqlite:///{folder}/list.sqlite"}
        return {"url": request.getfixturevalue(kind).empty_store()}

    return settings_for


@pytest.fixture(params=STORES)
def any_store(request, new_store):
    return new_store(request.param)

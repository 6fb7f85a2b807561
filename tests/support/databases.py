"""Private database servers."""

import itertools
import os
import re
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import psycopg
import pymysql
import redis

from tests.support.process import ROOT, Server, call, free_port, listens, need, wait_for

PASSWORD = "s3cr%t/pa@ss"
_names = (f"awl{number}" for number in itertools.count())


def _as_user(folder, user):
    """Under root, the options that run a program as the server's own user."""
    if os.geteuid() != 0:
        return {}
    need("root", f"user:{user}")
    shutil.chown(folder, user)
    return {"user": user, "group": user, "extra_groups": [], "cwd": folder}


def _answers(connect, error):
    with suppress(error):
        connect().close()
        return True
    return False


class Postgresql(Server):
    """Unless `durable`, it never syncs: syncing every test's database makes a stop slow on a busy disk."""

    port = None

    def __init__(self, folder, durable=False):
        super().__init__(folder)
        self.durable = durable

    def start(self):
        program = Path(need("postgres", "initdb"))
        user = _as_user(self.folder, "postgres")
        data = self.folder / "data"
        first = self.port is None
        if first:
            self.port = free_port()
            call(program.with_name("initdb"), "-N", "-Uadmin", "-EUTF8", "--locale=C", "--auth-host=md5", data, **user)
        options = ["-p", self.port, "-h", "127.0.0.1", "-k", self.folder, "-c", "timezone=Pacific/Auckland"]
        options += ["-c", f"fsync={self.durable}"]
        self.spawn(program, "-D", data, *options, ready=lambda: _answers(self.connect, psycopg.Error), **user)
        if first:
            self.sql("postgres", f"CREATE USER awl PASSWORD '{PASSWORD}'")

    def stop(self):
        while self.processes:
            self.send_to_all(signal.SIGCONT)
            self.processes.pop().stop(signal.SIGINT)

    def send_to_all(self, number):
        self.processes[0].send_to_all(number)

    def connect(self, database="postgres", user="admin"):
        return psycopg.connect(host=str(self.folder), port=self.port, user=user, dbname=database, autocommit=True)

    def sql(self, url, statement):
        name = url.rpartition("/")[2]
        with self.connect(name, "admin" if name == "postgres" else "awl") as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def empty_store(self):
        name = next(_names)
        self.sql("postgres", f"CREATE DATABASE {name} OWNER awl")
        return f"postgresql://awl:{PASSWORD}@127.0.0.1:{self.port}/{name}"


class Pgbouncer(Server):
    """In transaction mode, with fewer sessions than clients, and taking them in turn. Otherwise as it comes."""

    port = None

    def __init__(self, folder, postgresql):
        super().__init__(folder)
        self.postgresql = postgresql
        self.sql = postgresql.sql

    def start(self):
        program = need("pgbouncer")
        self.port = self.port or free_port()
        (self.folder / "users").write_text(f'"awl" "{PASSWORD}"\n')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.postgresql.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            f"auth_type = scram-sha-256\nauth_file = {self.folder}/users\n"
            "pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\nserver_idle_timeout = 2\n"
        )
        user = _as_user(self.folder, "postgres")
        self.spawn(program, self.folder / "pgbouncer.ini", ready=lambda: listens(self.port), **user)

    def empty_store(self):
        return self.postgresql.empty_store().replace(f":{self.postgresql.port}/", f":{self.port}/")


class Mariadb(Server):
    port = None

    def __init__(self, folder, *options):
        super().__init__(folder)
        self.options = options

    def start(self):
        program = need("mariadbd")
        user = _as_user(self.folder, "mysql")
        common = ["--no-defaults", f"--datadir={self.folder}/data", "--innodb-log-file-size=16M"]
        first = self.port is None
        if first:
            self.port = free_port()
            call(
                need("mariadb-install-db"),
                *common,
                "--auth-root-authentication-method=normal",
                "--skip-test-db",
                **user,
            )
        place = [
            f"--port={self.port}",
            "--bind-address=127.0.0.1",
            f"--socket={self.folder}/socket",
            "--skip-name-resolve",
        ]
        self.spawn(program, *common, *place, *self.options, ready=lambda: _answers(self.connect, pymysql.Error), **user)
        if first:
            self.sql("mysql", f"GRANT ALL ON *.* TO awl@'127.0.0.1' IDENTIFIED BY '{PASSWORD}'")

    def connect(self, database="mysql"):
        return pymysql.connect(unix_socket=f"{self.folder}/socket", user="root", database=database, autocommit=True)

    def sql(self, url, statement):
        with self.connect(url.rpartition("/")[2]) as connection, connection.cursor() as cursor:
            cursor.execute(statement)
            return list(cursor.fetchall())

    def empty_store(self):
        name = next(_names)
        self.sql("mysql", f"CREATE DATABASE {name}")
        return f"mysql://awl:{PASSWORD}@127.0.0.1:{self.port}/{name}"


class Redis(Server):
    port = None
    brand = "redis"  # pytest's --valkey changes it

    def start(self):
        self.port = self.port or free_port()
        self.node(self.port)

    def node(self, port, *options):
        place = ["--port", port, "--bind", "127.0.0.1", "--dir", self.folder, "--dbfilename", f"{port}.rdb"]
        return self.spawn(need(f"{self.brand}-server"), *place, "--save", "", *options, ready=lambda: listens(port))

    def client(self, port=None):
        return redis.Redis("127.0.0.1", port or self.port, protocol=2)

    def empty_store(self):
        self.client().flushall()
        return f"redis://127.0.0.1:{self.port}/0"


class Valkey(Redis):
    brand = "valkey"


class RedisCluster(Redis):
    """Three masters, the first three of `ports`, with `replicas` each."""

    def __init__(self, folder, replicas):
        super().__init__(folder)
        self.replicas = replicas
        self.ports = [free_port() for _ in range(3 * (1 + replicas))]

    def start(self):
        for port in self.ports:
            options = [
                "--cluster-enabled",
                "yes",
                "--cluster-config-file",
                f"{port}.conf",
                "--cluster-port",
                free_port(),
            ]
            self.node(port, *options, "--cluster-node-timeout", 2000, "--repl-diskless-sync-delay", 0)
        nodes = [f"127.0.0.1:{port}" for port in self.ports]
        call(
            need(f"{self.brand}-cli"),
            "--cluster",
            "create",
            *nodes,
            "--cluster-replicas",
            self.replicas,
            "--cluster-yes",
        )
        wait_for(lambda: all(map(self._is_ready, self.ports)), "the cluster")

    def _is_ready(self, port):
        client = self.client(port)
        linked = client.info("replication").get("master_link_status", "up") == "up"
        return linked and client.cluster("info")["cluster_state"] == "ok"

    def empty_store(self):
        for port in self.ports[:3]:
            self.client(port).flushall()
        return "redis+cluster://" + ",".join(f"127.0.0.1:{port}" for port in self.ports[:3])


class RedisWays(Redis):
    """One server, also on a socket and on a TLS port, with a user who has only the rights in the manual."""

    def start(self):
        self.port, self.tls_port = free_port(), free_port()
        self.certificate, key = self.folder / "cert.pem", self.folder / "key.pem"
        names = ["-subj", "/CN=redis.example", "-addext", "subjectAltName=IP:127.0.0.1"]
        kind = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
        call(need("openssl"), "req", "-x509", *kind, *names, "-keyout", key, "-out", self.certificate)
        tls = ["--tls-port", self.tls_port, "--tls-cert-file", self.certificate, "--tls-key-file", key]
        self.node(self.port, *tls, "--tls-auth-clients", "no", "--unixsocket", self.folder / "socket")

    def empty_store(self, way="unix", *rights):
        self.client().flushall()
        rules = re.search(r"ACL SETUSER awl on >PASSWORD (.*?)\n\n", (ROOT / "docs/stores.rst").read_text(), re.DOTALL)
        self.client().execute_command(
            "ACL", "SETUSER", "awl", "reset", "on", f">{PASSWORD}", *rules[1].split(), *rights
        )
        if way == "unix":
            return f"redis+unix://awl:{PASSWORD}@{self.folder}/socket?db=3"
        return f"rediss://awl:{PASSWORD}@127.0.0.1:{self.tls_port}/0?ssl_ca_certs={self.certificate}"


class RedisSentinel(Redis):
    """A master, a replica, and a sentinel that wants a password. The URL names a dead sentinel first."""

    def start(self):
        self.nodes, self.sentinel, self.dead = [free_port(), free_port()], free_port(), free_port()
        self.node(self.nodes[0], "--repl-diskless-sync-delay", 0)
        self.node(self.nodes[1], "--repl-diskless-sync-delay", 0, "--replicaof", "127.0.0.1", self.nodes[0])
        wait_for(lambda: self.client(self.nodes[1]).info("replication")["master_link_status"] == "up", "the replica")
        lines = [f"monitor main 127.0.0.1 {self.nodes[0]} 1", "down-after-milliseconds main 2000"]
        settings = self.folder / "sentinel.conf"
        settings.write_text("requirepass watching\n" + "".join(f"sentinel {line}\n" for line in lines))
        place = ["--port", self.sentinel, "--bind", "127.0.0.1", "--dir", self.folder]
        self.spawn(need(f"{self.brand}-server"), settings, "--sentinel", *place, ready=lambda: listens(self.sentinel))
        self.watcher = redis.Redis("127.0.0.1", self.sentinel, password="watching", protocol=2)
        wait_for(lambda: [r for r in self.watcher.sentinel_slaves("main") if r["master-link-status"] == "ok"], "it")

    @property
    def port(self):
        return self.watcher.sentinel_master("main")["port"]  # as clients ask; other queries tell a failover sooner

    def empty_store(self):
        self.client().flushall()
        return f"redis+sentinel://127.0.0.1:{self.dead},127.0.0.1:{self.sentinel}/main/2?sentinel_password=watching"

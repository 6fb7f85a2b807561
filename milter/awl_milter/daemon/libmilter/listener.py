"""Opens libmilter's listening socket, and says why when it cannot."""

import errno
import os
import socket
import stat

import milter
from awl_milter.daemon.libmilter.descriptors import sockets_on, turn_on
from awl_milter.errors import CommandError
from awl_milter.settings.declared import MilterOptions
from awl_milter.settings.sockets import Endpoint

_BACKLOG = 1024


def listen(endpoint: Endpoint, options: MilterOptions) -> None:
    milter.setconn(str(endpoint))
    milter.setbacklog(_BACKLOG)
    try:
        if endpoint.path:
            _listen_unix(endpoint, options)
        else:
            _listen_tcp(endpoint)
    except (OSError, milter.error) as error:
        raise CommandError(f"cannot listen on {endpoint}: {getattr(error, 'strerror', None) or error}") from None


def _listen_unix(endpoint: Endpoint, options: MilterOptions) -> None:
    path = endpoint.path
    if os.path.lexists(path):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise OSError(errno.EEXIST, "a file that is not a socket is in the way")
        try:
            endpoint.connect(2).close()
        except ConnectionRefusedError:
            os.unlink(path)  # a killed milter left it
        else:
            raise OSError(errno.EADDRINUSE, "another process is listening there")
    with socket.socket(socket.AF_UNIX) as trial:  # libmilter would not say what is wrong
        trial.bind(path)
    os.unlink(path)

    group, mode = options.socket_group, options.socket_mode
    mode = mode if mode is not None else 0o666 if group is None else 0o660
    umask = os.umask(~mode & 0o777)
    try:
        milter.opensocket(False)
    finally:
        os.umask(umask)
    if group is not None:
        try:
            os.chown(path, -1, group, follow_symlinks=False)
        except PermissionError:
            os.unlink(path)
            raise OSError(errno.EPERM, "the milter's user is not in socket_group") from None


def _listen_tcp(endpoint: Endpoint) -> None:
    with socket.socket(socket.AF_INET6 if endpoint.ipv6 else socket.AF_INET) as trial:
        trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        trial.bind((endpoint.host, endpoint.port))
    milter.opensocket(False)
    for descriptor in sockets_on(endpoint.port):  # accepted sockets inherit it
        turn_on(descriptor, socket.TCP_NODELAY)

"""Failures that end a command with a message, and no traceback."""


class CommandError(Exception):
    exit_status = 1


class ConfigError(CommandError):
    """Bad settings or usage."""

    exit_status = 2

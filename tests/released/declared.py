"""Prints the commands, flags, settings and public Python names of the source in the folder that is named.

It runs as a script, so that `awl` and `awl_milter` are that source's.
"""

import dataclasses
import importlib
import inspect
import sys

import click


def commands(command, name):
    yield f"command {name}"
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            yield from (f"flag {name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for part in command.list_commands(context):
            yield from commands(command.get_command(context, part), f"{name} {part}")


def settings():
    module = importlib.import_module("awl_milter.settings")
    if not hasattr(module, "SECTIONS"):
        module = importlib.import_module("awl_milter.settings.declared")
    return (f"setting [{section}] {one.name}" for section, all_ in module.SECTIONS.items() for one in all_)


def python_names(thing, name):
    """The name, its parameters, the order of a named tuple's fields, and those of its members that we define."""
    yield f"python {name}"
    is_class = inspect.isclass(thing)
    function = thing.__init__ if is_class else thing
    if inspect.isfunction(function) and function.__module__.startswith("awl"):
        yield from (f"python {name}({one})" for one in inspect.signature(function).parameters if one != "self")
    if is_class:
        yield from (f"python {name}[{place}] {one}" for place, one in enumerate(getattr(thing, "_fields", ())))
        members = {one for base in thing.__mro__ if base.__module__.startswith("awl") for one in vars(base)}
        members |= {one.name for one in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else set()
        for member in members | set(getattr(thing, "__members__", ())):
            if not member.startswith("_"):
                yield from python_names(getattr(thing, member, None), f"{name}.{member}")


def declared(source):
    sys.path[:0] = [source, f"{source}/milter"]
    import awl
    from awl_milter.cli import cli
    from awl_milter.sa_awl import sa_awl

    assert awl.__file__.startswith(source)
    yield from (*commands(cli, "awl-milter"), *commands(sa_awl, "sa-awl"), *settings())
    for name in awl.__all__:
        yield from python_names(getattr(awl, name), f"awl.{name}")
    if "`awl.message` and `awl.verdict`" in awl.__doc__:  # which are public since 1.2
        for module in (awl.message, awl.verdict):
            for name, thing in vars(module).items():
                if not name.startswith("_") and getattr(thing, "__module__", None) == module.__name__:
                    yield from python_names(thing, f"{module.__name__}.{name}")


if __name__ == "__main__":
    print(*declared(sys.argv[1]), sep="\n")

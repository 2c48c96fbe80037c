"""Describing the names, signatures and commands that a user can rely on."""

import dataclasses
import inspect
import io
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from importlib import import_module
from pkgutil import resolve_name
from unittest import mock

import typer

from leakkit.cli import main

_PARTS = "evaluation network scada hydraulics localisation detection calibration monitoring placement report"
PACKAGES = ["leakkit", *(f"leakkit.{name}" for name in _PARTS.split())]
_INTERNAL = {"Network": ("deck", "model")}  # as docs/api.md says


def run_command(*arguments):
    """The exit status, standard output and standard error of `leakkit ARGUMENTS`, run in this process."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main([str(one) for one in arguments])
        except SystemExit as stop:
            return stop.code, out.getvalue(), err.getvalue()


def exported():
    """The shortest public path of each object in an `__all__`, and the other paths that lead to it."""
    paths = {}
    for package in PACKAGES:
        for name in import_module(package).__all__:
            paths.setdefault(id(resolve_name(f"{package}:{name}")), []).append(f"{package}:{name}")
    return {first: others for first, *others in paths.values()}


def signature(function):
    """As in the source, with the values of defaults and without annotations."""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in parameters]))


def describe_class(cls):
    def is_public(name):
        return not name.startswith("_") and name not in _INTERNAL.get(cls.__name__, ())

    known = {resolve_name(path): path for path in [*exported(), "leakkit._shown:Shown"]}
    known |= {base: f"builtins:{base.__name__}" for base in cls.__mro__ if base.__module__ == "builtins"}
    fields = [one.name for one in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = {name for base in cls.__mro__ if base.__module__ != "builtins" for name in vars(base)}
    members = sorted(filter(is_public, own - {*fields}))
    methods = {name: signature(getattr(cls, name)) for name in members if callable(getattr(cls, name))}
    if "__init__" in own and all(map(is_public, fields)) and not hasattr(cls, "plot"):  # results are not built by users
        methods["__init__"] = signature(cls.__init__)
    return {
        "bases": [known[base] for base in cls.__mro__[1:-1] if base in known],
        "fields": list(filter(is_public, fields)),
        "properties": [name for name in members if name not in methods],
        "methods": methods,
    }


@cache
def commands():
    """By command, its arguments in order and its options by each spelling. "leakkit" has those before any command."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as called:
        run_command()
    group = typer.main.get_command(called.call_args.args[0])
    return {name: _describe_command(one) for name, one in {"leakkit": group, **group.commands}.items()}


def _describe_command(command):
    arguments, options = [], {}
    for one in command.params:
        facts = {"required": True} if one.required else {"default": one.default}
        facts |= {"repeats": True} if one.multiple or one.nargs == -1 else {}
        if one.param_type_name == "argument":
            arguments.append(facts)
            continue
        facts |= {"flag": True} if one.is_flag else {}
        facts |= {"variable": one.envvar} if one.envvar else {}
        options |= dict.fromkeys([*one.opts, *one.secondary_opts], facts)
    return {"arguments": arguments, "options": options}

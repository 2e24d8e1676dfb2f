"""Describes the public interface as plain data. Run on a release, it prints that release's interface.json."""

import dataclasses
import inspect
import json

import typer

import lfopt
from lfopt.cli import app

BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def arguments(function):
    """`positional` in order, `keywords` by name, and those of both that are `required`."""
    named = [each for each in inspect.signature(function).parameters.values() if not str(each).startswith("*")]
    return {
        "positional": [each.name for each in named if each.kind in BY_POSITION],
        "keywords": [each.name for each in named if each.kind != each.POSITIONAL_ONLY],
        "required": [each.name for each in named if each.default is each.empty],
    }


def members(kind):
    """A class's public attributes, with the arguments of those that are methods."""
    names = {name for base in kind.__mro__ if base.__module__.startswith("lfopt") for name in vars(base)}
    names |= {each.name for each in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: arguments(member) if inspect.isroutine(member) and callable(member) else None
            for name, member in found.items()}  # fmt: skip


def python_interface():
    """By dotted name: the arguments of a function, class or method, or `None` for another attribute."""
    described = {}
    for module in (lfopt, lfopt.solver, lfopt.calibration):
        for name in module.__all__:
            thing, dotted = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(thing) and issubclass(thing, Exception)
            described[dotted] = None if is_error or not callable(thing) else arguments(thing)
            if inspect.isclass(thing):
                described |= {f"{dotted}.{member}": taken for member, taken in members(thing).items()}
    return described


def command_line(command=None, name="lfopt"):
    """By command: its arguments in the same form, with each flag followed by how many values it takes."""
    command = command or typer.main.get_command(app)

    def spellings(parameter):
        if parameter.param_type_name == "argument":
            return [f"{parameter.name} {parameter.nargs}"]
        count = 0 if parameter.is_flag else parameter.nargs
        return [f"{flag} {count}" for flag in (*parameter.opts, *parameter.secondary_opts)]

    def of(parameters):
        return [spelling for parameter in parameters for spelling in spellings(parameter)]

    described = {
        name: {
            "positional": of(each for each in command.params if each.param_type_name == "argument"),
            "keywords": of(each for each in command.params if each.param_type_name == "option"),
            "required": of(each for each in command.params if each.required),
        }
    }
    for word, subcommand in getattr(command, "commands", {}).items():
        described |= command_line(subcommand, f"{name} {word}")
    return described


if __name__ == "__main__":
    lines = [
        f"{json.dumps(name)}: {json.dumps(taken)}" for name, taken in (python_interface() | command_line()).items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")

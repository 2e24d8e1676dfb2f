"""Writes docs/api.md from the docstrings of lfopt's public names: python scripts/api_reference.py

It needs the extra `torch`. Annotations are read from the source, since their reprs differ between versions of NumPy.
"""

import ast
import dataclasses
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[1]
PAGE = CHECKOUT / "docs" / "api.md"
MODULES = ("lfopt", "lfopt.solver", "lfopt.calibration")
# What public functions return, but the package does not export.
RETURNED = {"A row of a batch": ("lfopt.batching.row", "Row")}
WIDTH = 100
INTRODUCTION = """# API reference

`python scripts/api_reference.py` builds this page from the docstrings. [Run a fit](run.md#from-python) is the guide."""


def reference() -> str:
    modules = [import_module(name) for name in MODULES]
    public = {name for module in modules for name in module.__all__}
    parts = [INTRODUCTION]
    for module in modules:
        names = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
        parts += [f"## {module.__name__}", _markdown(module.__doc__.partition("\n\n")[0])]
        for name in names:
            thing = getattr(module, name)
            parts.append(f"### {module.__name__}.{name}")
            parts += _class(thing, public) if inspect.isclass(thing) else _function(thing, name)
    parts.append("## Returned objects")
    for title, (module, name) in RETURNED.items():
        kind = getattr(import_module(module), name)
        fields = ", ".join(f"`{each.name}`" for each in dataclasses.fields(kind))
        parts += [f"### {title}", _markdown(kind.__doc__), textwrap.fill(f"In order: {fields}.", WIDTH)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _function(function: Any, name: str) -> list[str]:
    node = _source(function)
    returns = f" -> {_unparsed(node.returns)}" if node.returns else ""
    return [_signature(name, _arguments(function, _annotations(node)), returns), _markdown(function.__doc__)]


def _class(kind: type, public: set[str]) -> Iterator[str]:
    """Leaves out the constructor and the members that only lfopt's own code has the arguments for."""
    bases = [base for base in reversed(kind.__mro__) if base.__module__.startswith("lfopt")]
    if dataclasses.is_dataclass(kind):
        lines = [line for base in bases for line in _source(base).body if isinstance(line, ast.AnnAssign)]
        constructor = {line.target.id: _unparsed(line.annotation) for line in lines}
    else:
        own = "__init__" in vars(kind) and not getattr(kind, "_is_protocol", False)
        constructor = _annotations(_source(kind.__init__)) if own else None
    if constructor is not None:
        hidden = {name for name, text in constructor.items() if name[0] == "_" or _is_internal(text, kind, public)}
        if not any(each.default is each.empty for each in _parameters(kind) if each.name in hidden):
            yield _signature(kind.__name__, _arguments(kind, constructor, hidden))
    yield _markdown(ast.get_docstring(_source(kind)))
    for name, member in {name: member for base in bases for name, member in vars(base).items()}.items():
        if not name.startswith("_") or name == "__call__":
            yield from _member(kind, name, member, public)


def _member(kind: type, name: str, member: Any, public: set[str]) -> Iterator[str]:
    if isinstance(member, property | cached_property):
        function, call = member.fget if isinstance(member, property) else member.func, ""
    elif inspect.isroutine(member):
        function = getattr(member, "__func__", member)
        call = f"({', '.join(_arguments(function, {}))})"
    else:
        return
    node = _source(function)
    annotations = [*_annotations(node).values(), _unparsed(node.returns) if node.returns else ""]
    if not any(_is_internal(text, function, public) for text in annotations):
        yield f"**`{kind.__name__}.{name}{call}`** {_markdown(function.__doc__)}".rstrip()


def _is_internal(annotation: str, user: Any, public: set[str]) -> bool:
    """Whether it names one of lfopt's classes that is not public."""
    scope = vars(sys.modules[user.__module__])
    kinds = [scope.get(word) for word in re.findall(r"\w+", annotation) if word not in public]
    return any(inspect.isclass(kind) and kind.__module__.startswith("lfopt") for kind in kinds)


def _source(thing: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def _unparsed(annotation: ast.expr) -> str:
    return ast.unparse(annotation).strip("'")


def _annotations(node: ast.FunctionDef) -> dict[str, str]:
    named = [each for each in ast.walk(node.args) if isinstance(each, ast.arg)]
    return {each.arg: _unparsed(each.annotation) for each in named if each.annotation}


def _parameters(thing: Any) -> list[inspect.Parameter]:
    return [each for each in inspect.signature(thing).parameters.values() if each.name not in ("self", "cls")]


def _arguments(thing: Any, annotations: dict[str, str], hidden: set[str] = frozenset()) -> list[str]:
    written: list[str] = []
    for each in _parameters(thing):
        if each.name in hidden:
            continue
        if each.kind == each.KEYWORD_ONLY and not any(text.startswith("*") for text in written):
            written.append("*")
        text = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "") + each.name
        text += f": {annotations[each.name]}" if each.name in annotations else ""
        if each.default is not each.empty:
            is_plain = isinstance(each.default, str | int | float | tuple | None)
            text += (" = " if each.name in annotations else "=") + (repr(each.default) if is_plain else "...")
        written.append(text)
    return written


def _signature(name: str, arguments: list[str], returns: str = "") -> str:
    line = f"{name}({', '.join(arguments)}){returns}"
    if len(line) > WIDTH:
        line = "".join([f"{name}(\n", *(f"    {argument},\n" for argument in arguments), f"){returns}"])
    return f"```\n{line}\n```"


def _markdown(docstring: str | None) -> str:
    """Turns the `name: meaning` lines under a heading such as `Args:` into a list."""
    lines, in_section = [], False
    for line in inspect.cleandoc(docstring or "").splitlines():
        entry = re.fullmatch(r" {4}([\w*]+(?:, [\w*]+)*): (.*)", line)
        if re.fullmatch(r"[A-Z]\w+:", line):
            lines, in_section = [*lines, f"{line}\n"], True
        elif in_section and entry:
            lines.append(f"- {', '.join(f'`{name}`' for name in entry[1].split(', '))}: {entry[2]}")
        elif in_section and line.startswith(" "):
            lines.append(f"  {line.strip()}")
        else:
            lines, in_section = [*lines, line], in_section and not line
    return "\n".join(lines)


if __name__ == "__main__":
    sys.path[0] = str(CHECKOUT)
    PAGE.write_text(reference(), encoding="utf-8", newline="\n")
    print(f"Wrote {PAGE}")

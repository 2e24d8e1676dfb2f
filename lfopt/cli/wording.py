"""The library's messages in the words of the command line.

The library writes its advice as Python between backticks: a keyword such as `resume=True`, or a whole call.
"""

import ast
import re

_PYTHON = re.compile(r"`(?:lfopt\.(?P<command>\w+)\((?P<arguments>[^`]*)\)|(?P<keyword>\w+=[^`]+))`")

flags_of_optimize_alone: set[str] = set()
"""Those that the running command lacks. Advice to use one must name the command that has it."""


def with_flags(message: str) -> str:
    """`resume=True` becomes --resume, `downscale=2` --downscale 2, and `data=...` --data."""
    return _PYTHON.sub(_as_command_line, message)


def _as_command_line(found: re.Match[str]) -> str:
    try:
        call = ast.parse(f"call({found['keyword'] or found['arguments']})", mode="eval").body
        if not isinstance(call, ast.Call):
            return found[0]
        words = [_word(argument) for argument in call.args]
        for keyword in call.keywords:
            words += ["--" + str(keyword.arg).replace("_", "-"), _word(keyword.value)]
    except (SyntaxError, ValueError):  # backticks in a file's name
        return found[0]
    line = " ".join(filter(None, words))
    command = found["command"] or ("optimize" if words[0] in flags_of_optimize_alone else None)
    return f"`lfopt {command} {line}".rstrip() + "`" if command else line


def _word(argument: ast.expr) -> str:
    value = ast.literal_eval(argument)
    if value is True or value is ...:
        return ""
    return f'"{value}"' if " " in str(value) else str(value)

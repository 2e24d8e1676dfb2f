"""JSON files, however an editor saved them, within limits of size and nesting."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.limits import LARGEST_NUMBER, MAX_JSON_BYTES, MAX_NESTING, check_limit
from lfopt.formats.text import read_text

# The closing quote is optional. Else each quote in a string that never ends would start another search to the end.
_STRING = r'("[^"\\\n]*+(?:\\.[^"\\\n]*+)*+"?)'
_COMMENT = re.compile(_STRING + r"|//.*|/\*[\s\S]*?(?:\*/|\Z)")
_TRAILING_COMMA = re.compile(_STRING + r"|,(?=\s*+[\]}])")


def read_json(path: Path, advice: str = "") -> Any:
    """The document in a file. `advice` is the way out if it is damaged."""
    return parse_json(read_text(path, most_bytes=MAX_JSON_BYTES), path, advice)


def parse_json(text: str, source: Path, advice: str = "") -> Any:
    """The document in `text`. instant-ngp allows comments, and removing an entry by hand leaves a comma."""
    check_limit(source, len(text), MAX_JSON_BYTES, "bytes of JSON")
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError:
            document = json.loads(_without_extras(text))
    except json.JSONDecodeError as error:
        place = f"{source}, line {error.lineno}, column {error.colno}"
        cause = f"{place}: not valid JSON ({error.msg})." if text.strip() else f"{source}: the file is empty."
        raise InputError(f"{cause} {advice}".strip()) from error
    except RecursionError as error:
        raise nested_too_deeply(source) from error
    except ValueError as error:
        raise InputError(f"{source}: not valid JSON (a number is too long). {advice}".strip()) from error
    check_nesting(source, document)
    return document


def _without_extras(text: str) -> str:
    """Comments and trailing commas become spaces, so that an error's line and column stay right."""
    for extra in (_COMMENT, _TRAILING_COMMA):
        text = extra.sub(lambda match: match[1] or re.sub(r".", " ", match[0]), text)
    return text


def check_nesting(source: Path, document: Any) -> None:
    """Refuses lists and tables so deep that code which walks them would run out of stack."""
    level = [document]
    for _ in range(MAX_NESTING + 1):
        holders = [each.values() if isinstance(each, dict) else each for each in level if isinstance(each, list | dict)]
        if not holders:
            return
        level = [item for holder in holders for item in holder]
    raise nested_too_deeply(source)


def nested_too_deeply(source: Path) -> InputError:
    return InputError(f"{source}: it is nested too deeply; the limit is {MAX_NESTING} levels. It may be damaged.")


def numbers_at(table: Any, key: str, shape: tuple[int | None, ...] = (), default: Any = None) -> np.ndarray:
    """The finite numbers under `key`. `None` in `shape` stands for any length."""
    value = table.get(key, default) if isinstance(table, dict) else None
    if value is None:
        raise InputError(f"the key {key} is missing.")
    wanted = " × ".join("N" if length is None else str(length) for length in shape)
    fault = InputError(f"{key} must hold {f'{wanted} finite numbers' if shape else 'a finite number'}.")
    try:
        numbers = np.array(value, object)  # not as text, where one long string would pad all others to its length
        if numbers.ndim != len(shape) or any(a not in (None, b) for a, b in zip(shape, numbers.shape, strict=True)):
            raise fault
        numbers = numbers.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise fault from None
    if not (np.abs(numbers) <= LARGEST_NUMBER).all():
        raise fault
    return numbers

"""Sizes of files as people write them."""

import re
from decimal import Decimal

from lfopt.errors import InputError

UNITS = {"b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9, "kib": 2**10, "mib": 2**20, "gib": 2**30}
LARGEST_GLB = 2**32 - 1  # bytes; its header has 32 bits for the length
_SIZE = re.compile(r"\s*([0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})\s*(b|[kmg](?:i?b)?|)\s*")


def byte_count(size: object) -> int:
    """The bytes of a number, or of a text such as `5MB`. A megabyte is a million bytes."""
    count = 0
    if isinstance(size, str) and (found := _SIZE.fullmatch(size.lower())):
        count = int(Decimal(found[1]) * UNITS[found[2].removesuffix("b") + "b"])
    elif isinstance(size, int | float) and not isinstance(size, bool) and size >= 1:
        count = int(min(size, LARGEST_GLB))
    if count < 1:
        raise InputError(
            f"`max_size=...` must be a size such as 5MB, 800kB or 2MiB, or a number of bytes, not {size!r}."
        )
    return min(count, LARGEST_GLB)


def size_text(count: int) -> str:
    """To three digits, rounded up, so that a file of `count` bytes is never larger than it is said to be."""
    step = 10 ** max(len(str(count)) - 3, 0)
    count = -(-count // step) * step
    unit = next((unit for unit in ("GB", "MB", "kB") if count >= UNITS[unit.lower()]), "B")
    return f"{count / UNITS[unit.lower()]:g} {unit}"

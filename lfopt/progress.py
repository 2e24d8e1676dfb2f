"""How a long stage says where it stands."""

from collections.abc import Callable

Announce = Callable[[str, int, int], None]
"""Reports a stage's name, and how many of how many steps are done."""

"""The errors that lfopt raises on purpose. Their messages name the cause and the way out.

A message writes an argument as Python between backticks, such as `resume=True`. The command shows that as a flag.
"""


class LfoptError(Exception):
    """The work failed for a known reason, such as a full disk. The command exits with 1."""


class InputError(LfoptError, ValueError):
    """A file, an argument or a setting cannot be used. The command exits with 2."""

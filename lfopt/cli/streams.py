"""Standard streams whose failure costs no work: a closed terminal, a pipe that nobody reads any more, a full disk."""

import os
import sys
from contextlib import suppress
from typing import Any, TextIO


class ForgivingStream:
    """A text stream that drops all it is given after a write has failed. `failure` is that write's error."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except OSError as error:
            self._give_up(error)
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        self.failure = self.failure or error
        with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), self._stream.fileno())  # what is still buffered goes there too


def forgiving_streams() -> ForgivingStream:
    """Puts such streams in the place of standard output and standard error, and returns the first."""
    # A closed one's number would go to the next file that is opened, and a library's messages into that file.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name) or os.fdopen(descriptor, "w", closefd=False)
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console in a legacy code page has no λ
        setattr(sys, name, ForgivingStream(stream))
    assert isinstance(sys.stdout, ForgivingStream)
    return sys.stdout

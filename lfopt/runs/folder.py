"""An output folder that one process owns, whose files appear whole, and which remembers what lfopt wrote there."""

import json
import os
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lfopt.errors import InputError, LfoptError
from lfopt.formats.json_files import check_nesting

PRIVATE = ".lfopt"
LEDGER = f"{PRIVATE}/ledger.json"
LOCK = f"{PRIVATE}/lock"
PREVIEW = f"{PRIVATE}/preview.html"
PARTIAL = ".partial"
LEDGER_FORMAT = 1


def is_output_folder(path: Path) -> bool:
    """Whether a run or a batch has been written to `path`."""
    return os.path.isfile(path / LEDGER)  # noqa: PTH113 (never raises)


def named_folder(name: str | os.PathLike[str]) -> Path:
    """Refuses empty text, as from an unset variable, which `Path` would take for the working folder."""
    if isinstance(name, str) and not name.strip():
        raise InputError("The output folder has no name. Give one, or . for the working folder.")
    return Path(name)


class OutputFolder:
    """A claimed folder. The ledger lists each file before it is written, so no crash leaves one unlisted.

    Attributes:
        identity: What the owner recorded about the work that the files belong to; `None` in a fresh folder.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.identity: dict[str, Any] | None = None
        self._files: list[str] = []
        if is_output_folder(path):
            self._read_ledger()

    def has(self, name: str) -> bool:
        """Whether lfopt wrote this file, and it is still there."""
        return name in self._files and (self.path / name).is_file()

    def refuse_foreign(self, names: Iterable[str]) -> None:
        """Raises if writing one of `names` would replace something that lfopt did not write."""
        for name in names:
            if name not in self._files and os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name} is in the way, and lfopt has no record of writing it, so it will not "
                    "replace it. Move it, or choose another output folder."
                )

    def restart(self, identity: dict[str, Any], keep: Collection[str] = ()) -> None:
        """Removes the listed files, the last written first, and gives the folder to other work.

        The subfolders named in `keep` stay as they are, and stay listed.
        """
        kept = [name for name in self._files if name.partition("/")[0] in keep]
        for name in reversed(self._files):
            if name not in kept:
                self.remove(name)
        self.identity, self._files = identity, kept
        self._write_ledger()

    def announce(self, names: Iterable[str]) -> None:
        """Lists files that are about to be written. After this, `write` may be called for them from any thread."""
        new = [name for name in names if name not in self._files]
        if new:
            self.refuse_foreign(new)
            self._files += new
            self._write_ledger()

    def write(self, name: str, content: bytes) -> None:
        """Writes or replaces a file, whole or not at all."""
        self.announce([name])
        self._replace(name, content)

    def write_preview(self, page: bytes) -> None:
        """It lasts as long as the claim. It is not listed, so an earlier run in the folder stays untouched."""
        self._replace(PREVIEW, page)

    def remove(self, name: str) -> None:
        """Removes a listed file, and the subfolders that this leaves empty."""
        target = self.path / name
        if name not in self._files or not target.parent.resolve().is_relative_to(self.path.resolve()):
            return
        with _explaining(target):
            target.unlink(missing_ok=True)
        _remove_empty(self.path / parent for parent in Path(name).parents[:-1])

    def _replace(self, name: str, content: bytes) -> None:
        target, partial = self.path / name, self.path / PRIVATE / f"{uuid.uuid4().hex}{PARTIAL}"
        with _explaining(target):
            try:
                with partial.open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                target.parent.mkdir(parents=True, exist_ok=True)
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)

    def _write_ledger(self) -> None:
        ledger = {"format": LEDGER_FORMAT, "identity": self.identity, "files": self._files}
        self._replace(LEDGER, json.dumps(ledger, indent=1).encode())

    def _read_ledger(self) -> None:
        try:
            ledger = json.loads((self.path / LEDGER).read_bytes())
            if ledger["format"] != LEDGER_FORMAT:
                raise InputError(f"{self.path} was written by a newer lfopt. Upgrade, or choose another folder.")
            self.identity, self._files = dict(ledger["identity"]), [str(name) for name in ledger["files"]]
            check_nesting(self.path / LEDGER, ledger)
            if any(b"\0" in os.fsencode(name) for name in self._files):
                raise ValueError("it lists a name that no file can have")
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
            raise InputError(
                f"{self.path / LEDGER} is damaged ({error}), so lfopt cannot tell which files are its own. "
                "Remove the folder yourself, or choose another."
            ) from None


@contextmanager
def claim(path: Path, patience: float = 0) -> Iterator[OutputFolder]:
    """Creates and locks a folder, waiting `patience` seconds for its lock. If nothing is written, no trace stays.

    The lock is the operating system's, so it ends with its process however that ends.
    """
    private = path / PRIVATE
    lock = FileLock(path / LOCK, timeout=patience)
    created: list[Path] = []
    try:
        created = list(takewhile(lambda folder: not folder.exists(), [private, *private.parents]))
        private.mkdir(parents=True, exist_ok=True)
        lock.acquire()
        for leftover in private.glob(f"*{PARTIAL}"):
            leftover.unlink()
        for folder in (path, private):
            if not os.access(folder, os.W_OK):
                raise PermissionError(0, "Permission denied")
    except Timeout:
        raise InputError(
            f"Another lfopt process is writing to {path}. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        lock.release()
        _remove_empty(created)
        cause = "A file has that name" if os.path.isfile(path) else error.strerror  # noqa: PTH113 (never raises)
        raise InputError(f"Cannot write to {path}: {cause}. Choose another output folder.") from None
    try:
        yield OutputFolder(path)
    finally:
        with suppress(OSError):
            (path / PREVIEW).unlink()
        unused = not is_output_folder(path)
        if unused:
            with suppress(OSError):
                (path / LOCK).unlink()
        lock.release()
        if unused:
            _remove_empty(created)


def _remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def _explaining(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LfoptError(
            f"Cannot write {target}: {error.strerror}. What was saved before is intact. "
            "Make room or mend the cause, then resume."
        ) from None

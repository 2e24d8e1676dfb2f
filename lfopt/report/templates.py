"""Fills the templates in assets/. Everything is escaped, except the scripts and styles that lie beside them."""

import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from importlib.util import cache_from_source
from pathlib import Path
from pickle import PickleError
from typing import Any

import jinja2
from jinja2 import Environment, FileSystemBytecodeCache, PackageLoader, StrictUndefined
from jinja2.bccache import Bucket
from markupsafe import Markup

from lfopt.formats.text import in_natural_order
from lfopt.report import wording
from lfopt.report.colours import Scale


@dataclass(frozen=True)
class Panel:
    """A picture on a page, as a data URI, with the scale that its colours stand for."""

    caption: str
    uri: str
    note: str = ""
    scale: Scale | None = None


def fill(template: str, **values: Any) -> str:
    pieces = _environment().get_template(template).generate(values)
    # File names can hold bytes that are not text. The pictures are nearly all of a page, and are ASCII.
    return "".join(piece if piece.isascii() else piece.encode("utf-8", "replace").decode() for piece in pieces)


def asset_folder() -> Traversable:
    return files("lfopt.report") / "assets"


def _asset(name: str) -> Markup:
    return Markup((asset_folder() / name).read_text(encoding="utf-8"))


def _by_name(items: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """In the natural order of their `name`."""
    named = {item["name"]: item for item in items}
    return [named[name] for name in in_natural_order(named)]


class _CompiledTemplates(FileSystemBytecodeCache):
    """Keeps them beside Python's own bytecode, where it can. Compiling them takes longer than filling them."""

    def __init__(self) -> None:
        # The digest of a template's text does not cover the options and filters that it was compiled with.
        stamp = f"{jinja2.__version__}.{zlib.crc32(files('lfopt.report').joinpath('templates.py').read_bytes()):x}"
        super().__init__(str(Path(cache_from_source(__file__)).parent), f"%s.{stamp}.jinja")

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError, EOFError, PickleError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            Path(self.directory).mkdir(exist_ok=True)
            super().dump_bytecode(bucket)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("lfopt.report", "assets"),
        bytecode_cache=_CompiledTemplates(),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        asset=_asset,
        truth_measures=wording.TRUTH_MEASURES,
        accuracy_measures=wording.ACCURACY_MEASURES,
        health_measures=wording.HEALTH_MEASURES,
    )
    numbers = wording.number, wording.measured, wording.signed, wording.duration, wording.counted
    for write in (*numbers, wording.setting, wording.stage_times):
        environment.filters[write.__name__] = write
    environment.filters.update(by_name=_by_name, in_natural_order=in_natural_order)
    return environment

"""Fills the templates in assets/. Everything is escaped, except the scripts and styles that lie beside them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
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
    page = _environment().get_template(template).render(values)
    return page.encode("utf-8", "replace").decode()  # file names can hold bytes that are not text


def asset_folder() -> Traversable:
    return files("lfopt.report") / "assets"


def _asset(name: str) -> Markup:
    return Markup((asset_folder() / name).read_text(encoding="utf-8"))


def _by_name(items: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """In the natural order of their `name`."""
    named = {item["name"]: item for item in items}
    return [named[name] for name in in_natural_order(named)]


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("lfopt.report", "assets"),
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

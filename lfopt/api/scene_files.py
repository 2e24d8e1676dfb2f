"""Scene files: a data set or a synthetic scene, plus settings, in TOML. A sweep makes several runs of one file."""

import itertools
import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args, get_type_hints

from lfopt.api.settings import KEYS, PATH_KEYS, Settings, refuse_unknown
from lfopt.errors import InputError
from lfopt.formats.folders import typed_path
from lfopt.formats.json_files import check_nesting, nested_too_deeply
from lfopt.formats.limits import LARGEST_NUMBER, MAX_NESTING, MAX_TOML_BYTES
from lfopt.formats.text import located, read_text
from lfopt.isolation.hints import names_a_folder
from lfopt.proxy.pins import names_a_file
from lfopt.proxy.settings import FitSettings
from lfopt.runs.provenance import found_again

SUFFIX = ".toml"
MOST_COMBINATIONS = 10_000
_BACKSLASHED_PATH = re.compile(
    r'^[ \t]*(data|mesh|images|fixed|isolate)[ \t]*=[ \t]*"[^"\n]*(?<!\\)\\(?![\\"])', re.MULTILINE
)
# The time and memory that tomllib takes for a dotted key grow with the square of its parts.
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_NESTING}}}""")
_KINDS = {
    key: get_args(hint) or (hint,) for each in (Settings, FitSettings) for key, hint in get_type_hints(each).items()
}
_KINDS |= {"holdout": (int, str), "size": (int,), "height": (int,), "views": (int,), "spread": (float,)}
_KINDS |= {"cutouts": (bool,), "scene": (str,), "rig": (str,)}  # the keys of [synthetic]
# These hold the user's own words, in which letter case counts.
_NAMES = (*PATH_KEYS, "images", "target", "inputs", "fixed", "isolate", "terms")
_WHOLE_NUMBER = re.compile(r"[-+]?(\d{1,18}|[1-9]\d{0,2}([,_' \u00a0\u202f]\d{3}){1,5})")
_SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Variant:
    """One run that a path asks for. `swept` holds the values that tell it from the others of a sweep."""

    settings: Settings
    swept: dict[str, Any]


def is_scene_file(path: Path) -> bool:
    return path.suffix.lower() == SUFFIX and not path.is_dir()


def is_other_toml(path: Path) -> bool:
    """Whether a file is sound TOML that has nothing to do with lfopt, as a pyproject.toml."""
    try:
        return not _parse(path).keys() & {*KEYS, "sweep"}
    except InputError:
        return False


def check_flags(flags: Mapping[str, Any]) -> None:
    """Refuses flags that would be wrong for any scene."""
    refuse_unknown(flags, [key for key in KEYS if key not in ("data", "synthetic")], "setting")
    Settings.from_table(_as_meant(flags))


def variants(path: Path, flags: Mapping[str, Any]) -> list[Variant]:
    """The runs that a data set or scene file stands for. `flags` override the file, and collapse a sweep of them."""
    given = _as_meant({key: value for key, value in flags.items() if value is not None})
    check_flags(flags)
    found: list[Variant] = []
    for table, swept in _expand(path, ()):
        settings = Settings.from_table(table | given)
        found.append(Variant(settings, {key: value for key, value in swept.items() if key not in given}))
    return list({repr(variant.settings): variant for variant in found}.values())


def single_settings(path: Path, flags: Mapping[str, Any]) -> Settings:
    """The settings of the one run that `path` stands for."""
    found = variants(path, flags)
    if len(found) > 1:
        raise InputError(f"{path} sweeps over {len(found)} combinations. Run them all with `lfopt.batch(...)`.")
    return found[0].settings


def stored_settings(path: Path) -> Settings:
    """A run's settings.toml, which names no scene if the views came from memory."""
    table = _parse(path, typed=False)
    with located(path):
        return Settings.from_table(_anchored(table, path.parent))


def _expand(path: Path, within: tuple[Path, ...]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yields checked tables with their swept values. `data` may name another scene file, which is then built on."""
    if not is_scene_file(path):
        yield {"data": path}, {}
        return
    if path.resolve() in within:
        raise InputError(f"{path}: its data leads back to itself. Point data at a data set.")
    table = _parse(path)
    with located(path):
        refuse_unknown(table, [*KEYS, "sweep"], "key")
        combinations = _combinations(table.pop("sweep", {}))
    for swept in combinations:
        with located(path):
            own = Settings.from_table(_anchored(table | swept, path.parent)).table()
            own = {key: own[key] for key in table | swept}
            if "data" not in own and "synthetic" not in own:
                raise InputError('It names no scene. Add data = "FOLDER", or a [synthetic] table.')
        if "data" in own:
            for base, base_swept in _expand(Path(own.pop("data")), (*within, path.resolve())):
                yield base | own, {key: value for key, value in base_swept.items() if key not in own} | swept
        else:
            yield own, swept


def _parse(path: Path, typed: bool = True) -> dict[str, Any]:
    """In a file that a person may have `typed`, "data\\new" is sound TOML, but seldom what was meant."""
    text, table, problem = read_text(path, most_bytes=MAX_TOML_BYTES), {}, None
    if _DEEP_KEY.search(text):
        raise nested_too_deeply(path)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise nested_too_deeply(path) from None
    except ValueError as error:  # also for a number with thousands of digits
        problem = f'{path} is not valid TOML: {error}. Lines look like preset = "paper" or delta = 0.01.'
    check_nesting(path, table)
    with located(path):
        table = _as_meant(table)
        backslashed = _BACKSLASHED_PATH.findall(text) if typed else []
        anchored = _anchored(table, path.parent) if backslashed else {}
        for key in backslashed:
            if not _exists(anchored.get(key)):
                problem = f"{path}: the path in {key} has a backslash. Write it with / or in 'single quotes'."
    if problem:
        raise InputError(problem)
    return table


def _exists(path: object) -> bool:
    return isinstance(path, Path) and os.path.exists(path)  # noqa: PTH110 (never raises)


def _as_meant(value: Any, key: str = "") -> Any:
    """Settings as people type them, such as "PAPER" or "20000" in quotes, as the values that they can only mean."""
    if isinstance(value, Mapping):
        return {name: _as_meant(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_as_meant(item, key) for item in value]
    if isinstance(value, int) and abs(value) > LARGEST_NUMBER:  # it may have more digits than Python will print
        raise InputError(f"{key} is beyond the limit of {LARGEST_NUMBER:g}. Correct it.")
    kinds = () if key in _NAMES else _KINDS.get(key, ())
    if isinstance(value, float) and int in kinds and value.is_integer():
        return int(value)
    if not isinstance(value, str) or not kinds:
        return value
    word = value.strip().lower()
    if int in kinds and _WHOLE_NUMBER.fullmatch(word):
        return int(re.sub(r"[^-\d]", "", word))
    if float in kinds:
        with suppress(ValueError):
            return float(re.sub(r"^0,", "0.", word))
    if bool in kinds:
        return _SWITCHES.get(word, value)
    return word if str in kinds else value


def _combinations(sweep: Any) -> list[dict[str, Any]]:
    """Every combination of the lists in a [sweep] table, or in each of several [[sweep]] tables."""
    tables = sweep if isinstance(sweep, list) else [sweep]
    if not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError("sweep must be a table of lists, such as [sweep] and then memory = [4, 8].")
    for table in tables:
        refuse_unknown(table, [key for key in KEYS if key != "synthetic"], "key to sweep")
        for key, values in table.items():
            if not isinstance(values, list) or not values:
                raise InputError(f"{key} in the sweep must be a list with at least one value, not {values!r}.")
    count = sum(math.prod(map(len, table.values())) for table in tables)
    if count > MOST_COMBINATIONS:
        raise InputError(f"The sweep has {count:,} combinations, and the limit is {MOST_COMBINATIONS:,}. Split it up.")
    return [dict(zip(table, values, strict=True)) for table in tables for values in itertools.product(*table.values())]


def _anchored(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Paths in a scene file start from its folder, and may be written the Windows way."""
    may_be_paths = {"fixed": names_a_file, "isolate": names_a_folder}
    keys = (*PATH_KEYS, *(key for key, is_path in may_be_paths.items() if is_path(table.get(key))))
    paths = {key: _from(folder, table[key]) for key in keys if isinstance(table.get(key), str)}
    if "data" in paths:
        paths["data"] = found_again(paths["data"], folder)
    return table | paths


def _from(folder: Path, text: str) -> Path:
    written, turned = (folder / typed_path(each) for each in (text, text.replace("\\", os.sep)))
    return written if _exists(written) else turned

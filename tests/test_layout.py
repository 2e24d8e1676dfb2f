"""The package's imports run one way, and match what pyproject.toml declares."""

import ast
import re
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
PACKAGE = CHECKOUT / "lfopt"
ENTRY_POINTS = {"__init__", "__main__"}
# fmt: off
ORDER = [
    "errors", "system_zlib", "scalars", "progress", "timing", "interrupts", "children", "threads",
    "compile_ahead", "kernel_cache", "lean_compiler", "jit", "simd",
    "vectors", "scene", "solver", "lumigraph", "formats", "synthetic", "calibration", "stereo", "meshing", "proxy",
    "isolation", "metrics", "export", "report", "runs", "api", "batching", "cli",
]
# fmt: on


def imports(part=None):
    """Yields (file, dotted name) for every import in a part of the package, also those inside functions."""
    files = PACKAGE.rglob("*.py") if part is None else [*PACKAGE.glob(f"{part}.py"), *(PACKAGE / part).rglob("*.py")]
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                yield from ((file, f"{node.module}.{alias.name}") for alias in node.names)


def test_every_part_has_its_place():
    parts = {file.relative_to(PACKAGE).parts[0].removesuffix(".py") for file in PACKAGE.rglob("*.py")}
    assert parts - ENTRY_POINTS == set(ORDER)


@pytest.mark.parametrize("part", ORDER[:-1])
def test_a_part_imports_only_those_before_it(part):
    allowed = [["lfopt", earlier] for earlier in ORDER[: ORDER.index(part) + 1]]
    paths = [(file, name.split(".")[:2]) for file, name in imports(part)]
    assert not [(file, path) for file, path in paths if path[0] == "lfopt" and path not in allowed]


def test_no_files_import_each_other_in_a_circle():
    def file_of(name):
        """The file that an import of this dotted name reads it from."""
        path = CHECKOUT.joinpath(*name.split("."))
        found = [each for each in (path.with_suffix(".py"), path / "__init__.py") if each in files]
        return found[0] if found else file_of(name.rpartition(".")[0])

    files, graph = set(PACKAGE.rglob("*.py")), TopologicalSorter()
    for file, name in imports():
        if name.split(".")[0] == "lfopt":
            graph.add(file, file_of(name))
    assert set(graph.static_order()) <= files  # a circle raises, and names its files


def test_the_ray_caster_shares_no_code_with_the_renderer():
    assert not [file for file, name in imports("synthetic") if name.startswith("lfopt.lumigraph")]


def test_the_declared_dependencies_are_the_imported_ones():
    def plain(requirement):
        return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")

    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [lines for name, lines in project["optional-dependencies"].items() if name != "test"]
    declared = {plain(line) for lines in [project["dependencies"], *extras] for line in lines} - {"lfopt"}
    modules = {name.split(".")[0] for _, name in imports()} - sys.stdlib_module_names - {"lfopt"}
    homes = packages_distributions() | {"distributed": ["dask"]}  # declared as dask[distributed]
    assert {plain(homes.get(module, [module])[0]) for module in modules} == declared

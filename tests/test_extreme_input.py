"""Kinds of input that once ended in a stall or a raw exception, each at the place where chance would seldom put it."""

import json
from functools import partial

import pytest

from lfopt.api.scene_files import variants
from lfopt.calibration.resection.files import read_matches
from lfopt.errors import InputError
from lfopt.formats import read_field
from lfopt.formats.json_files import read_json
from tests.formats import capture as c
from tests.mutation import LONG, fault_of

TINY = c.Capture.of(c.grid_cameras(1, 3, size=(16, 12)))
READERS = {"json": read_field, "cfg": read_field, "toml": partial(variants, flags={}), "csv": read_matches}
TEXTS = {
    "endless string.json": '{"a": "' + '\\"' * LONG,
    "endless comments.json": "/* " * LONG,
    "commas.json": "[" + ", " * LONG,
    "long path.json": json.dumps({"frames": [{"file_path": "../a/" * LONG}]}),
    "spaces.cfg": "[a]\nb" + " " * 60_000 + "c",
    "faulty lines.cfg": "[a]\n" + "b\n" * LONG,
    "blank lines.toml": "\n" * LONG,
    "dotted key.toml": "a." * LONG + "a = 1",
    "quoted key.toml": '"\\"" . ' * LONG + "a = 1",
    "deep list.toml": "memory = " + "[" * 300 + "]" * 300,
    "deeper list.toml": "memory = " + "[" * LONG,
    "long number.toml": 'data = "a"\nmemory = ' + "9" * 5000,
    "long hexadecimal.toml": 'data = "a"\nmemory = 0x' + "f" * 5000,
    "huge delta.toml": 'data = "a"\ndelta = 1' + "0" * 400,
    "NUL.toml": 'data = "a\\u0000b"',
    "NUL in a user.toml": 'data = "~a\\u0000b"',
    "long name.toml": f'data = "{"a" * 300}"',
    "no such user.toml": 'data = "a"\nfixed = "~nobody-at-all/a.txt"',
    "brackets.csv": "(" * LONG + ",Y,Z,u,v\n1,2,3,4,5,6",
    "long heading.csv": "a" + " " * LONG + "b,Y,Z,u,v\n1,2,3,4,x",
}


@pytest.mark.parametrize("name", TEXTS)
def test_it_is_refused_by_name(name, tmp_path):
    (tmp_path / name).write_text(TEXTS[name])
    assert fault_of(partial(READERS[name.rpartition(".")[2]], tmp_path / name), [name]) == ""


def test_the_limit_of_nesting_is_the_manuals(tmp_path):
    (tmp_path / "a.json").write_text("[" * 100 + "]" * 100)
    assert read_json(tmp_path / "a.json")
    (tmp_path / "a.json").write_text("[" * 101 + "]" * 101)
    with pytest.raises(InputError, match=r"a\.json.*100 levels"):
        read_json(tmp_path / "a.json")


@pytest.mark.parametrize("name", ["a\0b", "\ud800", "a" * 300, "a/" * 3000], ids=["NUL", "surrogate", "name", "path"])
def test_a_name_that_no_file_can_have(name, tmp_path):
    document = c.transforms_document(TINY)
    document["frames"][0]["file_path"] = f"/{name}"
    assert c.warns(read_field(c.write_transforms(TINY, tmp_path, document | {"ply_file_path": name})), "Skipped 1")
    for path, images in ((name, None), (tmp_path, name)):
        with pytest.raises(InputError, match="too long for a path, or holds a character"):
            read_field(path, images=images)


@pytest.mark.parametrize(
    ("key", "value"), [("fl_x", 1e308), ("fl_x", 1e-308), ("fl_y", 1e20), ("cx", -1e20), ("k1", 1e308)]
)
def test_numbers_that_no_camera_has(key, value, tmp_path):
    with pytest.raises(InputError, match=r"transforms\.json.*(beyond the limit|no camera)"):
        read_field(c.write_transforms(TINY, tmp_path, c.transforms_document(TINY) | {key: value}))


@pytest.mark.parametrize(
    ("read", "fault"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: bytes(200_000_000), "MemoryError"),
        (partial(read_field, "none"), "unnamed"),
    ],
)
def test_the_harness_sees_faults(read, fault):
    assert fault_of(read, ["a.json"]).startswith(fault)

"""A job that went well prints no warning, and ends by saying what it wrote."""

import json

import pytest
from PIL import Image

from lfopt.formats.colmap.recovery import Recovered, placing_message
from lfopt.scene.notes import Note
from tests.cli.test_commands import command  # noqa: F401 (a fixture)
from tests.runs.helpers import QUICK_FLAGS, metrics, write_data_set


@pytest.fixture
def tagged(tmp_path):
    """A data set whose pictures have to be stood upright, as a phone's do."""
    folder, exif = write_data_set(tmp_path / "data"), Image.Exif()
    exif[0x0112] = 3
    for path in folder.rglob("*.png"):
        Image.open(path).copy().save(path, exif=exif)
    return ["data", "--orientation", "stored"]


@pytest.mark.slow
def test_no_command_calls_success_a_warning(command, tagged, tmp_path):  # noqa: F811
    def last_line(*arguments):
        code, output, messages = command(*arguments)
        assert code == 0 and "Warning" not in output + messages
        return (messages + output).splitlines()[-1], messages

    line, messages = last_line("optimize", *tagged, "--out", "run", *QUICK_FLAGS)
    assert line.startswith("Wrote run/mesh.ply") and "views upright" in messages
    assert metrics(tmp_path / "run")["notes"] == metrics(tmp_path / "run")["warnings"] != []
    assert "mesh.ply" in last_line("optimize", *tagged, "--out", "run", "--resume", *QUICK_FLAGS)[0]
    assert last_line("render", "run", "--out", "a.gif", "--frames", 5)[0] == "Wrote a.gif (5 frames, 0.2 s)"
    assert last_line("render", "run", "--out", "a.glb")[0].endswith("high in the data set's units)")
    assert last_line("evaluate", "run", "--out", "a.csv")[0] == "Wrote a.csv"
    assert "summary is in all" in last_line("batch", *tagged, "--out", "all", *QUICK_FLAGS)[0]
    assert last_line("compare", "run", "all/data", "--out", "a.html")[0] == "Wrote a.html"
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "views upright" in page and "1 warning" not in page


def test_info_tells_notes_from_warnings(command, tagged, tmp_path):  # noqa: F811
    min((tmp_path / "data").rglob("*.png")).unlink()
    lines = {line[:15].strip(): line for line in command("info", *tagged)[1].splitlines()}
    assert "views upright" in lines["Note"] and "having no image" in lines["Warning"]
    facts = json.loads(command("info", *tagged, "--json")[1])
    assert {*facts["notes"]} < {*facts["warnings"]}


@pytest.mark.parametrize(
    ("recovered", "is_note"),
    [
        (Recovered([40]), True),
        (Recovered([40], 1.5), True),
        (Recovered([20, 15]), False),
        (Recovered([40], None, True), False),
    ],
)
def test_recovered_poses_are_a_warning_only_if_something_is_amiss(recovered, is_note):
    assert isinstance(placing_message(f"Placed them.{recovered.remarks(40)}", recovered.parts[0], 40), Note) == is_note

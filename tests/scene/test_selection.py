"""Which views `inputs` fits, against pictures of the grid: # is fitted, . is held out, and - takes no part."""

from dataclasses import replace

import numpy as np
import pytest

from lfopt.errors import InputError
from lfopt.synthetic import synthetic_field

GRID = synthetic_field("plane", "grid", 8, 25)
POSED = replace(GRID, grid=None)
PLAIN = replace(GRID, grid_steps={view.name: (n % 5 - 2, n // 5 - 2) for n, view in enumerate(GRID.views)})


def drawn(field, inputs, holdout=None):
    fitted, held_out = field.split(holdout, inputs)
    marks = "".join("#" if view in fitted.views else "." if view in held_out else "-" for view in field.views)
    return " ".join(marks[start : start + 5] for start in range(0, len(marks), 5))


@pytest.mark.parametrize("field", [GRID, POSED, PLAIN], ids=["calibrated", "posed", "plain"])
@pytest.mark.parametrize(
    ("inputs", "picture"),
    [
        ("corners", "#...# ..... ..... ..... #...#"),
        ("3×3", "#.#.# ..... #.#.# ..... #.#.#"),
        ("1X3", "..... ..... #.#.# ..... ....."),
        ("Cross", "..#.. ..#.. ##### ..#.. ..#.."),
        ("column", "..#.. ..#.. ..#.. ..#.. ..#.."),
        ("diagonals", "#...# .#.#. ..#.. .#.#. #...#"),
        ("star", "#.#.# .###. ##### .###. #.#.#"),
        ("border", "##### #...# #...# #...# #####"),
        ("corners, centre", "#...# ..... ..#.. ..... #...#"),
        ("2x2:3x3", "----- -#.#- -...- -#.#- -----"),
        ("2x2:4x4", "#..#- ....- ....- #..#- -----"),
        ("row:3x5", "----- ..... ##### ..... -----"),
        ("view001,images/view003.png", ".#.#. ..... ..... ..... ....."),
        (["view00[12]", "view02*"], ".##.. ..... ..... ..... #####"),
    ],
)
def test_patterns_and_names(field, inputs, picture):
    assert drawn(field, inputs) == picture


def test_places_come_from_the_grid_and_not_from_the_order_or_the_views_present():
    field = replace(GRID, views=GRID.views[:4:-1])
    assert {view.name for view in field.split(inputs="corners:3x3")[0].views} == {f"view{n:03}" for n in (6, 8, 16, 18)}
    with pytest.raises(InputError, match=r"row 0 and column 0.*corners:3x3"):
        field.split(inputs="corners")


def test_a_hand_built_array_has_a_grid_too():
    shakes = np.random.default_rng(0).normal(0, 0.05 * GRID.grid.baseline, (25, 3))
    moved = {view.name: replace(view.camera, t=view.camera.t + shakes[n]) for n, view in enumerate(GRID.views)}
    assert drawn(POSED.with_cameras(moved), "corners") == "#...# ..... ..... ..... #...#"


def test_a_holdout_chooses_which_of_the_rest_are_scored():
    assert drawn(GRID, "view001,view002", 8) == ".##-- ---.- ----- -.--- ----."


def test_a_name_is_a_name_whatever_else_it_could_mean():
    names = ["a,b", "corners", "[x]", "a:3x3", "x"]
    field = replace(GRID, views=[replace(view, name=name) for view, name in zip(GRID.views, names, strict=False)])
    assert [drawn(field, name) for name in names[:4]] == ["#....", ".#...", "..#..", "...#."]


@pytest.mark.parametrize(
    ("field", "inputs", "holdout", "words"),
    [
        (GRID, "corner", None, "Try corners"),
        (GRID, "view001,view99", None, "'view99', which is none"),
        (GRID, "7x7", None, "5 × 5 views"),
        (GRID, "2x2:7x7", None, "middle 7 × 7 of only 5 × 5"),
        (GRID, "corners", 8, "view000 is among the inputs"),
        (GRID, [0, 4], None, "names of views"),
        (GRID, ",", None, "names of views"),
        (synthetic_field("spheres", "orbit", 8, 9), "corners", None, "form none"),
    ],
)
def test_what_cannot_be_meant_is_refused(field, inputs, holdout, words):
    with pytest.raises(InputError, match=words):
        field.split(holdout, inputs)


@pytest.mark.parametrize("inputs", ["3x1:5x1", "1x3:1x5"])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_line_takes_a_pattern_either_way_round(inputs, axis):
    views = GRID.views[:7]
    steps = {view.name: tuple(np.roll([n - 3, 0], axis)) for n, view in enumerate(views)}
    assert drawn(replace(GRID, views=views, grid_steps=steps), inputs) == "-#.#. #-"

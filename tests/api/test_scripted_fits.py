"""`fixed`, `terms` and `callback` of `lfopt.optimize`."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse
from typer.testing import CliRunner

import lfopt
from lfopt.cli import app
from lfopt.meshing.half_edges import Edges
from lfopt.meshing.plane import flat_mesh
from lfopt.proxy.pins import fixed_mask, spelled
from lfopt.proxy.terms.own import OwnTerm
from lfopt.proxy.unknowns import Unknowns
from tests.meshing.shapes import sphere

FIELD = lfopt.synthetic_field("relief", "forward", 48, 5)
CAMERA = FIELD.views[0].camera
SCENE = '[synthetic]\nscene = "relief"\nrig = "forward"\nsize = 48\nviews = 5\n'
MESH = flat_mesh(CAMERA, 4.0, 6)
fit = partial(lfopt.optimize, FIELD, mesh=MESH, backend="cpu")


def places(vertices):
    return set(map(tuple, vertices.tolist()))


@pytest.mark.parametrize(
    ("side", "settings"),
    [(6, {"max_vertices": 120}), (20, {"max_vertices": 150}), (6, {"keep_topology": True}), (6, {"preset": "paper"})],
    ids=["subdivided", "decimated", "kept", "paper"],
)
def test_fixed_vertices_stay_to_the_bit_and_the_others_move(side, settings):
    start, chosen = flat_mesh(CAMERA, 4.0, side), np.arange(side**2) % 11 == 3
    result = fit(mesh=start, fixed=chosen, iterations=20 if "preset" in settings else 6, **settings)
    assert places(result.mesh.vertices) >= places(start.vertices[chosen])
    assert len(places(result.mesh.vertices) & places(start.vertices[~chosen])) < 0.2 * side**2
    assert result.fit.cost_after < 0.95 * result.fit.cost_before
    assert (
        "max_vertices" not in settings or len(start.vertices) != len(result.mesh.vertices) <= settings["max_vertices"]
    )


def test_a_fixed_border_gains_no_vertex_that_could_leave_it():
    mesh = fit(fixed="border", max_vertices=200, iterations=6).mesh
    rim = np.ones((6, 6), bool)
    rim[1:-1, 1:-1] = False
    edges = Edges(mesh.faces)
    assert len(mesh.vertices) > 60 and (edges.valence == 1).sum() == 20
    assert places(mesh.vertices[fixed_mask("border", mesh)]) == places(MESH.vertices[rim.ravel()])


FILES = {
    "plain": b"1\n2\n3\n7\n",
    "savetxt": b"# rim\n1.000000000000000000e+00\n2.0\n3.0\n7.0\n",
    "spreadsheet": b"\xef\xbb\xbf1;2;3\r\n7,\r\n",
    "notepad": "7 3 2 1".encode("utf-16"),
}


@pytest.mark.parametrize(
    "form", [*FILES, "1-3,7", " 7, 1 - 3 ", [7, 1, 2, 3, 3], {1, 2, 3, 7}, "mask", "nonzero"], ids=str
)
def test_every_form_of_fixed_names_the_same_vertices(form, tmp_path):
    mask = np.isin(np.arange(36), [1, 2, 3, 7])
    if str(form) in FILES:
        (tmp_path / "Rim.txt").write_bytes(FILES[form])
    forms = {"mask": mask, "nonzero": np.nonzero(mask)} | dict.fromkeys(FILES, str(tmp_path / "Rim.txt"))
    text = spelled(forms.get(str(form), form))
    assert spelled(text) == text
    np.testing.assert_array_equal(fixed_mask(text, MESH), mask)


def test_fixed_works_from_the_command_and_its_settings_repeat_the_run(tmp_path):
    (tmp_path / "scene.toml").write_text(f'grid = 6\nfixed = "Pins.txt"\nmax_vertices = 80\niterations = 4\n{SCENE}')
    (tmp_path / "Pins.txt").write_text("14 15\n21")
    assert lfopt.optimize(tmp_path / "scene.toml", iterations=0).settings.table()["fixed"] == "14-15,21"
    words = ["optimize", tmp_path / "scene.toml", "--fixed", "7-9", "--out", tmp_path / "run", "--no-report"]
    assert CliRunner().invoke(app, list(map(str, words))).exit_code == 0
    run = lfopt.open_run(tmp_path / "run")
    assert places(run.mesh.vertices) & places(run.initial.vertices[7:10]) == places(run.initial.vertices[7:10])
    np.testing.assert_array_equal(lfopt.optimize(tmp_path / "run" / "settings.toml").mesh.vertices, run.mesh.vertices)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": [36]}, "fixed holds the index 36"),
        ({"fixed": [-1]}, "fixed holds the index -1"),
        ({"fixed": "-1"}, "fixed holds '-1'"),
        ({"fixed": "5-2"}, "fixed holds '5-2'"),
        ({"fixed": [0.5]}, "fixed must be"),
        ({"fixed": np.zeros((36, 3), bool)}, "fixed must be"),
        ({"fixed": np.zeros(35, bool)}, "fixed is a mask of 35"),
        ({"fixed": range(36)}, "nothing is left"),
        ({"fixed": "rim"}, "there is no file"),
        ({"fixed": "border", "mesh": sphere(1)}, "closed"),
        ({"fixed": [0], "mesh": None}, "fixed names vertices of the mesh to start from"),
        ({"fixed": "border", "max_vertices": 16}, "too few for the 20 vertices in fixed"),
        ({"callback": 3}, "callback must be"),
        ({"terms": [np.ravel]}, "keep_topology=True"),
        ({"terms": [np.ravel, 3]}, r"terms\[1\] must be"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(lfopt.InputError, match=message):
        fit(**arguments)


def heights(vertices):
    """How far the vertices have left their plane."""
    return (vertices - MESH.vertices) @ CAMERA.forward


HEIGHTS_JACOBIAN = sparse.kron(sparse.eye_array(36), CAMERA.forward[None])


def test_a_terms_rows_are_the_same_with_any_kind_of_derivative():
    def squares(vertices):
        return heights(vertices) ** 2

    def derivative(vertices):
        return sparse.diags_array(2 * heights(vertices)) @ HEIGHTS_JACOBIAN

    at = Unknowns(MESH, np.tile(np.eye(3), (36, 1, 1))).at(np.random.default_rng(0).normal(0, 0.1, 108))
    for term in (
        lfopt.Term(squares, weight=4),
        lfopt.Term(squares, weight=4, sparsity=HEIGHTS_JACOBIAN),
        lfopt.Term(squares, derivative, 4),
        lfopt.Term(squares, lambda vertices: derivative(vertices).toarray().reshape(36, 36, 3), 4),
    ):
        residuals, jacobian = OwnTerm(term, 0, MESH, pixels=25).rows(at)
        np.testing.assert_allclose(residuals, 10 * squares(at.mesh.vertices))
        np.testing.assert_allclose(jacobian.toarray(), 10 * derivative(at.mesh.vertices).toarray(), atol=1e-7)


def test_a_term_weighs_against_the_mean_error_of_a_pixel():
    plain, added = (
        fit(preset="paper", iterations=0, terms=terms).fit.history[0].cost
        for terms in ([], [lfopt.Term(lambda vertices: [3, 4], weight=2)])
    )
    assert (added - plain) / 48**2 == pytest.approx(2 * 25 / 2)


@pytest.mark.parametrize("settings", [{"keep_topology": True}, {"preset": "paper"}], ids=str)
def test_a_strong_term_wins_against_the_pictures_and_is_not_undone(settings):
    away = lfopt.Term(lambda vertices: heights(vertices) - 0.6, lambda vertices: HEIGHTS_JACOBIAN, weight=1e4)
    result = fit(terms=[away], iterations=12, **settings)
    assert np.abs(heights(result.mesh.vertices) - 0.6).max() < 0.03
    assert result.fit.cost_after > result.fit.cost_before


def test_a_term_serves_a_grid():
    def near_four(vertices):
        return vertices[:, 2] - 4

    field = lfopt.synthetic_field("relief", "grid", 32, 9)
    free, held = (lfopt.optimize(field, terms=terms).mesh for terms in (None, [lfopt.Term(near_four, weight=1e4)]))
    assert np.abs(near_four(held.vertices)).mean() < 0.05 * np.abs(near_four(free.vertices)).mean()


def growing(vertices):
    return np.zeros(3 + heights(vertices).any())


def undefined(vertices):
    return [np.nan if heights(vertices).any() else 0]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (growing, r"growing \(terms\[0\]\) changed its length, from 3 residuals to 4"),
        (undefined, "undefined .* returned NaN"),
        (lfopt.Term(lambda vertices: None, name="forgetful"), "forgetful .* must return an array"),
        (lfopt.Term(heights, lambda vertices: np.ones((36, 36))), r"heights .* needs \(36, 108\)"),
        (lfopt.Term(heights, lambda vertices: HEIGHTS_JACOBIAN * np.nan), "heights .* NaN or infinity from its jac"),
        (lfopt.Term(heights, sparsity=np.ones((36, 36))), "heights .* sparsity"),
    ],
)
def test_a_bad_term_is_named(term, message):
    with pytest.raises(lfopt.InputError, match=message):
        fit(terms=[term], keep_topology=True)


@pytest.mark.parametrize("weight", [-1, np.nan, "1"])
def test_a_bad_weight_is_named(weight):
    with pytest.raises(lfopt.InputError, match="heights: weight"):
        lfopt.Term(heights, weight=weight)


def test_a_run_with_terms_says_so_and_repeats_only_with_them(tmp_path):
    (tmp_path / "scene.toml").write_text(f"keep_topology = true\niterations = 2\n{SCENE}")
    terms, settings = [lfopt.Term(heights, weight=50)], tmp_path / "run" / "settings.toml"
    result = lfopt.optimize(tmp_path / "scene.toml", mesh=MESH, terms=terms, out=tmp_path / "run", report=False)
    assert lfopt.open_run(tmp_path / "run").settings.table()["terms"] == "heights × 50"
    assert settings.read_text(encoding="utf-8").startswith("# This run had terms of its own.")
    with pytest.raises(lfopt.InputError, match=r"terms of its own.*heights"):
        lfopt.optimize(settings)
    with pytest.raises(lfopt.InputError, match=r"terms \(was heights × 50, now heights × 1\)"):
        lfopt.optimize(settings, terms=[heights], out=tmp_path / "run", resume=True)
    np.testing.assert_array_equal(lfopt.optimize(settings, terms=terms).mesh.vertices, result.mesh.vertices)


def raise_at_three(step):
    if step.iteration == 3:
        raise StopIteration


@pytest.mark.parametrize("stop", [lambda step: np.int64(step.iteration) == 3, raise_at_three], ids=["true", "raise"])
@pytest.mark.parametrize("settings", [{"max_vertices": 80}, {"preset": "paper", "method": "mlm"}], ids=str)
def test_a_callback_sees_each_step_and_stops_the_fit(stop, settings, tmp_path):
    seen = []
    result = fit(callback=lambda *given: seen.append(given) or stop(given[1]), out=tmp_path, report=False, **settings)
    assert [step.iteration for _, step in seen] == [1, 2, 3]
    assert seen[-1][1] == result.fit.history[-1]
    assert lfopt.open_run(tmp_path).metrics["stop"] == "The callback stopped the fit."
    np.testing.assert_array_equal(seen[-1][0].vertices, result.mesh.vertices)


def test_a_callback_that_only_watches_changes_nothing():
    plain, watched = (fit(max_vertices=80, iterations=4, callback=each).mesh for each in (None, lambda *_: 17))
    np.testing.assert_array_equal(plain.vertices, watched.vertices)

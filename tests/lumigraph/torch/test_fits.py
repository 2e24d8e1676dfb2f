"""Whole optimisations, against the same ones on the CPU backend."""

import pytest

import lfopt
from lfopt.lumigraph import open_backend, trial


def assert_fits_like_the_cpu(backend, field, **settings):
    device = None if backend.name == "nvdiffrast" else str(backend.workspace.device)
    result = lfopt.optimize(field, backend=backend.name, device=device, **settings)
    ours, theirs = result.fit, lfopt.optimize(field, backend="cpu", **settings).fit
    assert result.backend.name == backend.name
    assert ours.cost_after < ours.cost_before
    assert ours.cost_after == pytest.approx(theirs.cost_after, rel=0.05)
    assert ours.cost_before - ours.cost_after == pytest.approx(theirs.cost_before - theirs.cost_after, rel=0.1)


def test_the_trial_that_chooses_a_backend_agrees_with_the_cpu(backend, monkeypatch):
    monkeypatch.setattr(trial, "VIEWS", 9)
    ours, theirs = (trial.TrialScene(each, 64).jobs for each in (backend, open_backend("cpu")))
    for name, job in ours.items():
        assert trial.Timing(job(), 0).difference(trial.Timing(theirs[name](), 0)) <= trial.LARGEST_DIFFERENCE, name


@pytest.mark.parametrize("jacobian", ["central", "ray"])
def test_the_paper_preset(backend, jacobian):
    field = lfopt.synthetic_field("relief", size=48, height=40, views=4)
    assert_fits_like_the_cpu(backend, field, preset="paper", grid=4, iterations=6, jacobian=jacobian)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rig", "views", "jacobian"), [("forward", 4, None), ("grid", 9, None), ("grid", 9, "central")]
)
def test_the_default_preset(backend, rig, views, jacobian):
    field = lfopt.synthetic_field("spheres", rig, size=64, height=48, views=views)
    # A device's PatchMatch goes in another order, so LM's gains compare only from one start.
    start = lfopt.optimize(field, backend="cpu", max_vertices=300, iterations=0).mesh if rig == "forward" else None
    assert_fits_like_the_cpu(backend, field, mesh=start, max_vertices=300, iterations=2, jacobian=jacobian)


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "views"), [("forward", 6), ("grid", 16)])
def test_a_whole_run_on_torch_scores_within_a_tenth_of_a_decibel(rig, views):
    field = lfopt.synthetic_field("relief", rig, size=64, height=48, views=views)
    ours, theirs = (
        lfopt.optimize(field, backend=name, device="cpu", holdout=4, effort="quick", max_vertices=300).metrics
        for name in ("torch", "cpu")
    )
    for kind in ("fitted", "held_out"):
        assert ours[kind]["psnr_after"] == pytest.approx(theirs[kind]["psnr_after"], abs=0.1)


def test_ten_iterations_on_cotton(backend, data):
    field = lfopt.load(data / "hci-cotton", downscale=8)
    assert_fits_like_the_cpu(backend, field, preset="paper", target="input_Cam040", sources=10, iterations=10)

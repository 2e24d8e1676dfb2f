"""The estimate of the time left."""

import pytest

import lfopt
from lfopt.cli.terminal import time_left
from lfopt.progress import MEASURING, MESHING, OPTIMISING, SAVING, TimeLeft

WORK = {MEASURING: 30, MESHING: 20, OPTIMISING: 40, SAVING: 10}


def test_a_run_at_the_usual_pace_is_foreseen_exactly():
    clock = TimeLeft(WORK, 2)
    assert clock.at(3, MEASURING, 0, 0) == pytest.approx(200)  # after a survey of 3 s
    assert clock.at(33, MEASURING, 50, 100) == pytest.approx(170)
    assert clock.at(83, MESHING, 2, 4) == pytest.approx(120)
    assert clock.at(183, SAVING, 0, 0) == pytest.approx(20)


def test_a_slow_machine_is_soon_judged_by_its_own_pace():
    clock = TimeLeft(WORK, 1)
    clock.at(0, MEASURING, 0, 0)
    assert clock.at(150, MESHING, 0, 4) == pytest.approx(350, rel=0.1)


def test_a_resumed_run_does_not_count_its_earlier_part():
    clock = TimeLeft(WORK, 1)
    assert clock.at(1000, OPTIMISING, 4, 8) == pytest.approx(30)
    assert clock.at(1020, OPTIMISING, 8, 8) == pytest.approx(10)


def test_a_repeated_or_unforeseen_stage_leaves_the_pace_alone():
    clock = TimeLeft(WORK, 1)
    clock.at(0, MEASURING, 0, 0)
    clock.at(30, MESHING, 0, 4)
    assert clock.at(50, MEASURING, 0, 0) == pytest.approx(100)
    assert clock.at(60, "Something else", 0, 0) is None
    assert clock.at(500, MESHING, 0, 4) == pytest.approx(70)


@pytest.mark.parametrize(
    ("seconds", "text"), [(None, ""), (0.2, "about 1 s left"), (21, "about 20 s left"), (170, "about 3 min left")]
)
def test_it_is_told_roughly(seconds, text):
    assert time_left(seconds) == text


@pytest.mark.parametrize(
    ("rig", "settings"),
    [
        ("grid", {}),
        ("forward", {"preset": "paper"}),
        ("forward", {}),
        pytest.param("forward", {"refine_cameras": True}, marks=pytest.mark.slow),
    ],
)
def test_every_stage_after_the_survey_has_an_estimate(rig, settings, tmp_path):
    told, field = [], lfopt.synthetic_field("spheres", rig, 48, 9)
    lfopt.optimize(field, out=tmp_path, report=False, progress=told.append, iterations=1, max_vertices=200, **settings)
    assert told[-1].stage == SAVING
    assert all(state.seconds_left > 0 for state in told[1:])

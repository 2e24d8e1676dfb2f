import gc

import pytest

import lfopt
from lfopt.proxy.terms.photometric.term import Photometric


@pytest.mark.slow
def test_a_run_lets_go_of_its_rounds_before_it_scores(tmp_path):
    def rounds_alive():
        gc.collect()
        return sum(type(each) is Photometric for each in gc.get_objects())

    alive, others = {}, rounds_alive()

    def count(progress):
        if progress.stage not in alive:
            alive[progress.stage] = rounds_alive() - others

    field = lfopt.synthetic_field("relief", size=48, views=5)
    lfopt.optimize(field, grid=6, iterations=1, max_vertices=100, out=tmp_path / "run", report=False, progress=count)
    assert (alive["Optimising"], alive["Scoring and saving"]) == (1, 0)

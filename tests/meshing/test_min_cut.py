"""The minimum cut, against SciPy's maximum flow."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from lfopt.meshing.min_cut import sink_side


def random_graph(rng, count, largest, terminals):
    """Edges are paired at random, so some are parallel, some lead back to their node, and a tenth lead nowhere."""
    one, other = rng.permutation(4 * count)[: 2 * (9 * count // 5)].reshape(2, -1)
    twins = np.full(4 * count, -1, np.int32)
    twins[one], twins[other] = other, one
    excess = rng.integers(-4 * largest, 4 * largest + 1, count) * (rng.random(count) < terminals)
    return twins, rng.integers(0, largest + 1, 4 * count), excess


@pytest.mark.parametrize("terminals", [0, 0.1, 1])
@pytest.mark.parametrize(("count", "largest"), [(1, 5), (12, 2), (400, 1), (400, 1000), (3000, 20)])
def test_the_cut_costs_the_maximum_flow_and_has_the_smallest_sink_side(count, largest, terminals):
    for seed in range(3):
        twins, capacities, excess = random_graph(np.random.default_rng(seed), count, largest, terminals)
        edges, nodes, source, sink = np.flatnonzero(twins >= 0), np.arange(count), count, count + 1
        tails = np.concatenate([edges // 4, np.full(count, source), nodes])
        heads = np.concatenate([twins[edges] // 4, nodes, np.full(count, sink)])
        weights = np.concatenate([capacities[edges], excess.clip(0), (-excess).clip(0)]) * (tails != heads)
        graph = sparse.csr_array((weights.astype(np.int32), (tails, heads)), shape=(count + 2,) * 2)
        flow = maximum_flow(graph, source, sink)

        side = np.append(sink_side(twins, capacities, excess), [False, True])
        assert weights[~side[tails] & side[heads]].sum() == flow.flow_value
        reach_the_sink = breadth_first_order((graph - flow.flow > 0).T, sink, return_predecessors=False)
        np.testing.assert_array_equal(np.flatnonzero(side), np.sort(reach_the_sink))

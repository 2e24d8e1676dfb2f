"""Min-sum belief propagation on a lattice whose labels are surfaces."""

import numpy as np

from lfopt.jit import inlined, kernel

f32 = np.float32

LABELS = 16  # the most at a node; the time grows with their square
SWEEPS = 2  # in each of the four directions
CREASE, OCCLUSION = 3.0, 20.0  # what any change of label costs, and what one costs more if the surfaces do not meet
ACROSS = 0.7  # the weight of messages from the side, which would otherwise be counted many times round the loops
UNUSED = 1e4  # the cost of the labels that pad a node's to `LABELS`


@inlined
def _send(beliefs: np.ndarray, depths: np.ndarray, slopes: np.ndarray, link: f32, message: np.ndarray) -> None:
    least, crease, occlusion = beliefs[0], f32(CREASE) * link, f32(OCCLUSION) * link
    for label in range(LABELS):
        message[label], least = beliefs[label], min(least, beliefs[label])
    for ours in range(LABELS):
        if beliefs[ours] < least + occlusion:  # or the best label reaches every other more cheaply
            base, depth = beliefs[ours] + crease, depths[ours]
            for theirs in range(LABELS):
                parting = min(abs(depths[theirs] - depth) * slopes[ours, theirs], f32(1))
                message[theirs] = min(message[theirs], base + occlusion * parting)
    for label in range(LABELS):
        message[label] -= least


@kernel
def _propagate(
    costs: np.ndarray, depths: np.ndarray, slopes: np.ndarray, links: np.ndarray, width: int, messages: np.ndarray
) -> None:
    """`messages` [4, N, L] are those that reach each node from its left, right, upper and lower neighbour."""
    beliefs, between = np.empty(LABELS, f32), np.empty(LABELS, f32)
    for sweep in range(4 * SWEEPS):
        side = sweep % 4
        axis, backward = side >> 1, side & 1
        step = width if axis else 1
        for place in range(len(costs) - step):
            first = len(costs) - step - 1 - place if backward else place
            ours, theirs = (first + step, first) if backward else (first, first + step)
            for label in range(LABELS):
                across = messages[2 - 2 * axis, ours, label] + messages[3 - 2 * axis, ours, label]
                beliefs[label] = costs[ours, label] + messages[side, ours, label] + f32(ACROSS) * across
                between[label] = f32(0.5) * (depths[ours, label] + depths[theirs, label])
            _send(beliefs, between, slopes, links[axis, first], messages[side, theirs])


def best_labels(costs: np.ndarray, depths: np.ndarray, gaps: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Labels [H, W] with about the least sum of their `costs` [H, W, L] and of their changes between neighbours.

    A change costs `CREASE`, and up to `OCCLUSION` more as the two labels' inverse `depths` [H, W, L] part by their
    entry in `gaps` [L, L]. Both are multiplied by the `links` [2, H, W] to the right and down, 0 at the border.
    """
    height, width, count = costs.shape
    padded, slopes = np.full((2, height * width, LABELS), UNUSED, f32), np.ones((LABELS, LABELS), f32)
    padded[..., :count], slopes[:count, :count] = np.reshape([costs, depths], (2, -1, count)), 1 / gaps
    messages = np.zeros((4, *padded.shape[1:]), f32)
    _propagate(padded[0], padded[1], slopes, links.reshape(2, -1), width, messages)
    return (padded[0] + messages.sum(0)).argmin(1).reshape(height, width)

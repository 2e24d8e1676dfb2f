"""Which pictures of a long capture are matched: neighbours in order, and those that look alike wherever they are."""

from collections.abc import Callable, Mapping
from itertools import combinations

import numpy as np

from lfopt.scene.arrays import unit

OFFSETS = (1, 2, 3, 5, 8)  # in frames; the growing gaps add wider baselines for few pairs
LOOKALIKES = 5  # further partners of each frame; more join more, and take longer to match
# The best lookalikes are often just the next neighbours, so a loop is closed by partners from farther along the walk.
RETURNS, RETURN_GAP = 2, 2 * max(OFFSETS)
ALL_PAIRS_UP_TO = 2 * (len(OFFSETS) + LOOKALIKES)  # pictures; choosing among so few would spare little
FIRMLY_TIED = 100  # verified matches of a frame with the next but one
_WORDS = 32  # in the visual vocabulary; more tell places apart better, and lengthen each image's vector
_TRAINING_IMAGES, _TRAINING_FEATURES = 100, 200  # and features of each; they bound the time to find the words
_ITERATIONS = 8  # of k-means; the words only rank images, so they need not converge


def choose_pairs(count: int, descriptors: Callable[[int], np.ndarray], breadth: int = 1) -> list[tuple[int, int]]:
    """Pairs of indices, the smaller first. `descriptors` gives an image's SIFT features [N, 128].

    `breadth` multiplies the partners that are chosen by their looks.
    """
    if count <= ALL_PAIRS_UP_TO:
        return list(combinations(range(count), 2))
    pairs = {(first, first + offset) for offset in OFFSETS for first in range(count - offset)}
    # These close loops, and join what a blurred stretch has cut apart. COLMAP's own way downloads a vocabulary.
    summaries = _vlad(count, descriptors)
    for first, summary in enumerate(summaries):
        ranked = np.argsort(-(summaries @ summary), kind="stable")
        gaps = np.abs(ranked - first)
        lookalikes, returns = ranked[~np.isin(gaps, (0, *OFFSETS))], ranked[gaps > RETURN_GAP]
        seconds = [*lookalikes[: breadth * LOOKALIKES].tolist(), *returns[: breadth * RETURNS].tolist()]
        pairs.update((min(first, second), max(first, second)) for second in seconds)
    return sorted(pairs)


def is_tied_already(first: int, second: int, verified: Mapping[tuple[int, int], int]) -> bool:
    """Whether two frames are near, and joined so firmly through those between that their own matches would add little.

    `verified` counts the matches of the pairs of neighbours.
    """
    links = ((start, start + 2) for start in range(first, second - 1))
    return second - first <= RETURN_GAP and all(verified.get(link, 0) >= FIRMLY_TIED for link in links)


def _vlad(count: int, descriptors: Callable[[int], np.ndarray]) -> np.ndarray:
    """A unit vector for each image: the summed offsets of its features from their visual words (Jégou et al. 2010)."""
    random = np.random.default_rng(0)
    trained_on = range(0, count, count // _TRAINING_IMAGES + 1)
    sample = np.concatenate([random.permutation(descriptors(index))[:_TRAINING_FEATURES] for index in trained_on])
    if len(sample) < _WORDS:
        return np.zeros((count, 1))
    words = random.permutation(sample)[:_WORDS].astype(np.float32)
    for _ in range(_ITERATIONS):
        offsets, members = _offsets(sample, words)
        words += offsets / np.maximum(members, 1)
    summaries = np.array([unit(_offsets(descriptors(index), words)[0]).ravel() for index in range(count)])
    return unit(summaries - summaries.mean(axis=0))


def _offsets(features: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each word, the sum [words, 128] of the offsets of the features nearest to it, and their number [words, 1]."""
    features = features.astype(np.float32)
    nearest = np.argmax(features @ words.T - (words**2).sum(axis=1) / 2, axis=1)
    belongs = (np.arange(len(words))[:, None] == nearest).astype(np.float32)
    members = belongs.sum(axis=1, keepdims=True)
    return belongs @ features - members * words, members

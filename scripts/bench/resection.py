"""What the taboo search adds to resection on hard cases, and the Model House if DATA is given.

python scripts/bench resection [DATA] [--trials N]
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np

from lfopt.calibration import read_matches, resect
from lfopt.calibration.geometry import rms_distance
from lfopt.errors import InputError
from scripts.bench.problems.calibration import random_matches

CASES = [(6, 5.0), (6, 20.0), (8, 20.0), (10, 20.0), (10, 50.0)]  # points, and noise in pixels
REAL_GAIN = 1e-3


def hard_case(count: int, noise: float, trials: int) -> str:
    random, errors, seconds = np.random.default_rng(count), [], np.zeros(2)
    for trial in range(trials):
        points, pixels, *_ = random_matches(random, count, noise)
        try:
            began = time.process_time()
            plain = resect(points, pixels)
            middle = time.process_time()
            searched = resect(points, pixels, search=True, seed=trial)
        except InputError:
            continue
        seconds += middle - began, time.process_time() - middle
        errors.append([plain.linear_rms, plain.rms, searched.rms])
    _, plain_rms, searched_rms = np.transpose(errors)
    means = " | ".join(f"{mean:.2f}" for mean in np.mean(errors, axis=0))
    better = np.sum(searched_rms < plain_rms * (1 - REAL_GAIN))
    times = " | ".join(f"{1000 * total / len(errors):.0f}" for total in seconds)
    return f"| {count} | {noise:g} | {means} | {better} of {len(errors)} | {times} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--trials", type=int, default=60)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| Points | Noise, px | Linear | Linear, LM | With search | Search better | ms without | ms with |")
    for count, noise in CASES:
        print(hard_case(count, noise, arguments.trials), flush=True)
    if arguments.data:
        views = read_matches(arguments.data / "vgg-house").values()
        for search in (False, True):
            errors = np.concatenate([resect(*seen, search=search).errors for seen in views])
            print(f"Model House, search={search}: {rms_distance(errors):.5f} px over {len(errors)} observations")

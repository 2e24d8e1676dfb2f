"""The `lfopt` command, watched. Its first argument names a JSON file for what someone who waits would have seen."""

import atexit
import json
import sys
import time
from pathlib import Path
from typing import Any

import psutil

import lfopt
from lfopt.cli import main

MOMENTS = (0.1, 0.25, 0.5, 0.75)  # shares of the run


def write_figures(seen: list[tuple[float, float | None, bool]], file: Path) -> None:
    """`seen` has the seconds since the process began, the estimate of the time left, and whether there is a page."""
    whole = seen_at()
    first_model = next((f"{seconds:.1f}" for seconds, _, has_page in seen if has_page), "–")
    figures = {"Run, s": f"{whole:.1f}", "First model, s": first_model}
    for moment in MOMENTS:
        seconds, left, _ = next((each for each in seen if each[0] >= moment * whole), seen[-1])
        figures[f"Said / true at {100 * moment:.0f} %"] = f"{left:.0f} / {whole - seconds:.0f}" if left else "–"
    file.write_text(json.dumps(figures), encoding="utf-8")


def seen_at() -> float:
    return time.time() - psutil.Process().create_time()


def watch(seen: list[tuple[float, float | None, bool]]) -> None:
    from lfopt.runs.folder import PREVIEW

    optimize = lfopt.optimize

    def watched(data: Path, *, out: Path, progress: Any, **settings: Any) -> lfopt.Result:
        def note(state: Any) -> None:
            seen.append((seen_at(), state.seconds_left, (out / PREVIEW).is_file()))
            progress(state)

        return optimize(data, out=out, progress=note, **settings)

    lfopt.optimize = watched


if __name__ == "__main__":
    moments: list[tuple[float, float | None, bool]] = []
    watch(moments)
    atexit.register(write_figures, moments, Path(sys.argv.pop(1)))
    main()

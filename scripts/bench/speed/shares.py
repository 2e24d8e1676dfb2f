"""The `lfopt` command, sampled. Its first argument names a JSON file for the shares of its CPU time.

It is meant for one thread, where the main thread's stack shows all the work.
"""

import atexit
import json
import sys
import threading
import time
import traceback
from collections import Counter
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from lfopt.cli import main
from scripts.bench.speed.device_clock import DeviceClock

INTERVAL = 0.004  # seconds
OTHER, BACKEND, SERIAL = "Start, reading, saving", "A GPU takes over", "Serial"
# A sample goes to the first stage that has a function anywhere on the stack.
STAGES = {
    "Report": ("report.",),
    "Scoring": ("metrics.",),
    "Stereo": ("stereo.depth_maps", "stereo.grid."),
    "Meshing": ("meshing.surface", "meshing.triangulation"),
    "LM": ("proxy.",),
}
# Where a run gets its backend and its matcher.
OPENERS = {
    "lfopt.api.optimize": "open_backend",
    "lfopt.proxy.start": "matcher_on",
    "lfopt.proxy.inputs": "matcher_on",
    "lfopt.meshing.surface": "matcher_on",
}
SHARED_OUT = "interrupts.unless_interrupted"  # wraps each piece of work for the pool of threads


def labels(stack: Sequence[str]) -> list[str]:
    """What a sample counts towards. `stack` has the names of lfopt's functions, such as `proxy.rounds.run_rounds`."""

    def passes(prefixes: tuple[str, ...]) -> bool:
        return any(function.startswith(prefixes) for function in stack)

    stage = next((name for name, prefixes in STAGES.items() if passes(prefixes)), OTHER)
    return [stage, *[SERIAL] * (SHARED_OUT not in stack)]


def sample(seconds: Counter[str]) -> None:
    last = 0.0  # so the imports count too
    while True:
        time.sleep(INTERVAL)
        frames = traceback.walk_stack(sys._current_frames()[threading.main_thread().ident or 0])
        names = [f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}" for frame, _ in frames]
        # The other threads' CPU time. A call that holds the GIL delays a sample, which then counts for more.
        now = time.process_time() - time.thread_time()
        for label in labels([name.removeprefix("lfopt.") for name in names if name.startswith("lfopt.")]):
            seconds[label] += now - last
        last = now


def watch(clock: DeviceClock) -> None:
    for name, opener in OPENERS.items():
        module = import_module(name)
        plain = getattr(module, opener)
        setattr(module, opener, lambda *arguments, plain=plain: clock.watching(plain(*arguments)))


def write_shares(seconds: Counter[str], clock: DeviceClock, file: Path) -> None:
    seconds[BACKEND] = clock.seconds
    whole = sum(seconds[stage] for stage in (*STAGES, OTHER))
    shares = {label: seconds[label] / whole for label in (OTHER, *reversed(STAGES), BACKEND, SERIAL)}
    file.write_text(json.dumps(shares), encoding="utf-8")


if __name__ == "__main__":
    spent: Counter[str] = Counter()
    on_device = DeviceClock()
    watch(on_device)
    atexit.register(write_shares, spent, on_device, Path(sys.argv.pop(1)))
    threading.Thread(target=sample, args=(spent,), daemon=True).start()
    main()

"""Makes a video of each data set's photographs, and measures each stage of turning it back into a data set.

With --score, it also fits the video, and the same photographs with their given poses, holding out every 8th.
With --earlier, it first times a phone's own video by the wall clock, here and in that checkout of lfopt, and compares
the poses with those of phone-toy, which has frames of the same walk. `--score phone-toy-video` fits both, quickly.

Usage: python scripts/bench video DATA [--sets fox hololens-room] [--score fox] [--keep FOLDER] [--earlier CHECKOUT]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from imageio_ffmpeg import get_ffmpeg_exe
from PIL import Image
from scipy.spatial import procrustes
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import lfopt
from lfopt.calibration import read_bundle
from lfopt.formats import read_field
from lfopt.formats.cache import CACHE_VARIABLE
from lfopt.formats.photo import readers_of
from lfopt.formats.video.data_set import read_record, video_data_set
from lfopt.scene import LightField

HOLDOUT, QUICK = 8, "quick"
STAGES = ("Choosing frames", "Saving frames", "Finding features", "Matching features", "Placing the frames")
PHONE_VIDEO, PHONE_POSES = "phone-toy-video", "phone-toy"
SAME_FRAME = 3.5  # grey levels between thumbnails; coding makes 2 to 3, and the next frame of the walk about 5


def write_video(field: LightField, path: Path) -> None:
    """H.264 as a phone writes it, with one frame for each of the field's JPEG files."""
    photos = b"".join(reader.photo.path.read_bytes() for reader in readers_of(field).values())
    colour = ["-vf", "scale=out_color_matrix=bt709:out_range=tv,format=yuv420p", "-colorspace", "bt709"]
    coding = ["-c:v", "libx264", "-preset", "veryfast", "-crf", "18", "-threads", "1"]
    reading = ["-v", "error", "-y", "-framerate", "10", "-f", "jpeg_pipe", "-i", "-"]
    subprocess.run([get_ffmpeg_exe(), *reading, *colour, *coding, path], input=photos, check=True)


def cpu_seconds() -> float:
    """Of this process, of ffmpeg and of COLMAP, which may still be running."""
    own = psutil.Process()
    return sum(sum(process.cpu_times()[:4]) for process in (own, *own.children()))


def stage_seconds(video: Path) -> dict[str, float]:
    """Makes the video's data set. The times are kept beside the video, for when the data set is in the cache."""
    began: dict[str, float] = {}
    video_data_set(video, lambda stage, done, total: began.setdefault(stage, cpu_seconds()))
    if began:
        seconds = np.diff([*began.values(), cpu_seconds()])
        video.with_suffix(".json").write_text(json.dumps(dict(zip(began, seconds, strict=True))))
    return json.loads(video.with_suffix(".json").read_text())


def position_error(found: LightField, given: LightField) -> float:
    """The median distance after a similarity transform, as a share of the extent of the given cameras."""
    ours, theirs = (np.array([view.camera.centre for view in field.views]) for field in (found, given))
    theirs, ours, _ = procrustes(theirs, ours)
    return float(np.median(np.linalg.norm(ours - theirs, axis=1)) / np.linalg.norm(np.ptp(theirs, axis=0)))


def rotation_error(found: LightField, given: LightField) -> float:
    """The median in degrees, after the best turn of the world, and of the cameras for another principal point."""
    ours, theirs = (Rotation.from_matrix([view.camera.R for view in field.views]) for field in (found, given))
    for _ in range(30):
        ours = ours * (ours.inv() * theirs).mean()
        ours = (theirs * ours.inv()).mean() * ours
    return float(np.degrees(np.median((theirs * ours.inv()).magnitude())))


def shared_frames(found: LightField, given: LightField) -> tuple[LightField, LightField]:
    """Both with only the views that show the same frame of a video."""

    def thumbnails(field: LightField) -> np.ndarray:
        return np.array([np.ravel(Image.fromarray(view.read()).convert("L").resize((64, 64))) for view in field.views])

    ours, theirs = np.nonzero(cdist(thumbnails(found), thumbnails(given), "cityblock") < SAME_FRAME * 64**2)
    return replace(found, views=[found.views[n] for n in ours]), replace(given, views=[given.views[n] for n in theirs])


def held_out_psnr(field: LightField, effort: str = "normal") -> float:
    return lfopt.optimize(field, holdout=HOLDOUT, effort=effort).metrics["held_out"]["psnr_after"]


def timed_data_set(video: Path, checkout: Path, cache: Path) -> tuple[Path, float, float]:
    """The data set that a checkout makes, with the seconds by the wall clock and of CPU, which are kept beside it."""
    if not (record := cache / "seconds.json").exists():
        variables = {**os.environ, "PYTHONPATH": str(checkout), CACHE_VARIABLE: str(cache)}
        began = np.array([time.perf_counter(), cpu_seconds()])
        command = [sys.executable, "-P", "-c", "import lfopt, sys; lfopt.load(sys.argv[1])", str(video)]
        subprocess.run(command, env=variables, check=True)
        record.write_text(json.dumps(list([time.perf_counter(), cpu_seconds()] - began)))
    return next(cache.glob("videos/*/images")).parent, *json.loads(record.read_text())


def compare_checkouts(data: Path, earlier: Path, folder: Path, score: bool) -> None:
    given, times = read_field(data / PHONE_POSES), []
    errors = ["Position error", "Rotation error", "Reprojection error"]
    print_header([PHONE_VIDEO, "Seconds", "CPU seconds", "Chosen, placed, compared", *errors, "Held out (dB)"])
    for name, checkout in (("earlier", earlier), ("present", Path(lfopt.__file__).parents[1])):
        made, *seconds = timed_data_set(data / PHONE_VIDEO / "walk.mp4", checkout.resolve(), folder / name)
        found, record = read_field(made), read_record(made)
        both, pixels = shared_frames(found, given), np.linalg.norm(read_bundle(made).errors(), axis=1).mean()
        cells = [name, *(f"{each:.0f}" for each in seconds)]
        cells += [f"{len(record.chosen)}, {len(record.placed)}, {len(both[0].views)}", f"{position_error(*both):.2%}"]
        cells += [f"{rotation_error(*both):.2f}°", f"{pixels:.2f} px"]
        print(f"| {' | '.join(cells)} | {f'{held_out_psnr(found, QUICK):.2f}' if score else ''} |", flush=True)
        times.append(seconds)
    print("| Ratio | {:.2f} | {:.2f} |\n".format(*np.divide(times[1], times[0])))


def print_header(columns: list[str]) -> None:
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def measure(data: Path, folder: Path, score: bool) -> str:
    given, video = read_field(data), folder / f"{data.name}.mp4"
    write_video(given, video)
    seconds = stage_seconds(video)
    found, record = read_field(video), read_record(video_data_set(video))
    same = replace(given, views=[given.views[number] for number in record.placed])
    cells = [data.name, f"{record.frames}, {len(record.chosen)}, {len(record.placed)}"]
    cells += [*(f"{seconds[stage]:.1f}" for stage in STAGES), f"{position_error(found, same):.2%}"]
    cells += [f"{held_out_psnr(field):.2f}" if score else "" for field in (found, same)]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--sets", nargs="*", default=["fox", "hololens-room"])
    parser.add_argument("--score", nargs="*", default=["fox"], help="the sets to fit")
    parser.add_argument("--keep", type=Path, help="a folder for the videos and their data sets, which are then reused")
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT", help="another version of lfopt to time beside this")
    arguments = parser.parse_args()
    columns = ["Video", "Frames, chosen, placed", *(f"{stage} (CPU s)" for stage in STAGES), "Position error"]
    columns += ["Video (dB)", "Given poses (dB)"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        os.environ[CACHE_VARIABLE] = str(folder)
        if arguments.earlier:
            compare_checkouts(arguments.data, arguments.earlier, folder.absolute(), PHONE_VIDEO in arguments.score)
        if arguments.sets:
            print_header(columns)
        for name in arguments.sets:
            print(measure(arguments.data / name, folder, name in arguments.score), flush=True)

"""Makes a video of each data set's photographs, and measures each stage of turning it back into a data set.

With --score, it also fits the video, and the same photographs with their given poses, holding out every 8th.

Usage: python scripts/bench video DATA [--sets fox hololens-room] [--score fox] [--keep FOLDER]
"""

import argparse
import json
import os
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from imageio_ffmpeg import get_ffmpeg_exe
from scipy.spatial import procrustes

import lfopt
from lfopt.formats import read_field
from lfopt.formats.cache import CACHE_VARIABLE
from lfopt.formats.photo import readers_of
from lfopt.formats.video.data_set import read_record, video_data_set
from lfopt.scene import LightField

HOLDOUT = 8
STAGES = ("Choosing frames", "Saving frames", "Finding features", "Matching features", "Placing the frames")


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


def held_out_psnr(field: LightField) -> float:
    return lfopt.optimize(field, holdout=HOLDOUT).metrics["held_out"]["psnr_after"]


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
    parser.add_argument("--sets", nargs="+", default=["fox", "hololens-room"])
    parser.add_argument("--score", nargs="*", default=["fox"], help="the sets to fit")
    parser.add_argument("--keep", type=Path, help="a folder for the videos and their data sets, which are then reused")
    arguments = parser.parse_args()
    columns = ["Video", "Frames, chosen, placed", *(f"{stage} (CPU s)" for stage in STAGES), "Position error"]
    columns += ["Video (dB)", "Given poses (dB)"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        os.environ[CACHE_VARIABLE] = str(folder)
        for name in arguments.sets:
            print(measure(arguments.data / name, folder, name in arguments.score), flush=True)

"""Frames, uint8 [H, W, 3] and all of one size, as GIF or MP4."""

import io
import tempfile
from collections.abc import Iterable
from contextlib import closing
from importlib.util import find_spec
from itertools import chain
from pathlib import Path

import numpy as np
from PIL import Image

from lfopt.errors import InputError, LfoptError
from lfopt.threads import thread_map

PALETTE_SAMPLES = 200_000  # pixels from all frames; enough for 256 colours, and bounds the time
SHORTEST_GIF_FRAME = 20  # milliseconds; browsers slow down anything quicker
H264_QUALITY = "18"  # the constant rate factor: lower is better
# Left alone, ffmpeg converts by BT.601 and does not say so, while players assume BT.709.
TO_BT709 = (
    "scale=out_color_matrix=bt709:out_range=tv:flags=accurate_rnd+full_chroma_inp+bicubic,format=yuv420p,"
    "setparams=colorspace=bt709:color_primaries=bt709:color_trc=bt709:range=tv"
)


def gif_bytes(frames: Iterable[np.ndarray], fps: float) -> bytes:
    """A looping GIF. All frames share one palette, so that nothing flickers."""
    frames = list(frames)
    stride = 1 + len(frames) * frames[0][..., 0].size // PALETTE_SAMPLES
    sample = np.concatenate([frame.reshape(-1, 3)[index % stride :: stride] for index, frame in enumerate(frames)])
    palette = Image.fromarray(sample[None]).quantize()
    first, *others = thread_map(lambda frame: Image.fromarray(frame).quantize(palette=palette), frames)
    file = io.BytesIO()
    duration = max(SHORTEST_GIF_FRAME, round(1000 / fps, -1))
    first.save(file, "GIF", save_all=True, append_images=others, duration=duration, loop=0, optimize=False)
    return file.getvalue()


def check_video_extra() -> None:
    if find_spec("imageio_ffmpeg") is None:
        raise InputError("MP4 needs the video extra: pip install 'lfopt[video]'. GIF and PNG frames work without it.")


def mp4_bytes(frames: Iterable[np.ndarray], fps: float) -> bytes:
    """H.264 that any player shows. It needs even sides, so an odd one gets its last row or column twice."""
    check_video_extra()
    from imageio_ffmpeg import count_frames_and_secs, write_frames

    padded = (np.pad(frame, [(0, side % 2) for side in frame.shape[:2]] + [(0, 0)], "edge") for frame in frames)
    first = next(padded)
    options = ["-crf", H264_QUALITY, "-movflags", "+faststart", "-vf", TO_BT709]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "movie.mp4"
        writer = write_frames(
            path, first.shape[1::-1], fps=fps, quality=None, macro_block_size=2, output_params=options
        )
        try:
            with closing(writer):
                writer.send(None)
                for frame in chain([first], padded):
                    writer.send(frame)
            count_frames_and_secs(path)  # the writer does not notice when ffmpeg fails at the end
            return path.read_bytes()
        except (OSError, RuntimeError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise LfoptError(f"ffmpeg could not write the movie ({cause}). Try a GIF or PNG frames.") from error

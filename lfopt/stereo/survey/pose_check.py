"""Notices poses under which no depth makes the views agree, and looks for the convention that was meant."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lfopt.scene import Camera
from lfopt.stereo.survey.matching import GOOD_CORRELATION, PatchMatches, match_patches
from lfopt.stereo.survey.misfit import MOST_PATCHES, misfit
from lfopt.stereo.survey.probes import Probe
from lfopt.stereo.survey.thumbnails import Thumbnail
from lfopt.threads import thread_map

WRONG_POSES = "The poses look wrong"
INEXACT_POSES = "The poses do not explain the pictures"
FEWEST_PATCHES = 40  # fewer textured patches than this prove nothing
# Shares of the patches on which all sources agree.
BEYOND_DOUBT = 0.5  # above it, no other convention is tried
HOPELESS = 0.08  # below it, the user is warned even if no convention does better
GROSS = 0.25  # below it, a misfit may exceed the reach of the search, and is measured at half the size
CLEARLY_BETTER = 0.15  # the lead that another convention needs to be named
# A misfit is reported if warps of the pictures divide it by this factor, and take away so many pixels of a thumbnail.
# Poses from structure from motion reach a factor of 1.4, and a headset's tracking, which still fits well, 2.5.
SYSTEMATIC, LEAST_MISFIT = 3.5, 0.2
SYSTEMATIC_IF_GROSS = 2.5  # less, since no poses that fit well leave so few patches matched
FAR_FROM_ORIGIN = 1e3  # times the cameras' spread; from here on, six or seven digits no longer place a camera
_TRIAL_PROBES, _TRIAL_PATCHES = 2, 50  # views and patches for each convention; few, to keep loading quick


def _turned(camera: Camera, signs: tuple[int, int, int]) -> Camera:
    return replace(camera, R=np.diag(signs) @ camera.R, t=np.multiply(signs, camera.t))


def _inverted(camera: Camera) -> Camera:
    return replace(camera, R=camera.R.T, t=camera.centre)


_MISTAKES: dict[str, Callable[[Camera], Camera]] = {
    "the cameras' y and z axes reversed (OpenGL's convention against OpenCV's)": lambda c: _turned(c, (1, -1, -1)),
    "the cameras' x and y axes reversed": lambda c: _turned(c, (-1, -1, 1)),
    "the cameras' x and z axes reversed": lambda c: _turned(c, (-1, 1, -1)),
    "each pose inverted (camera-to-world against world-to-camera)": _inverted,
    "each rotation transposed": lambda c: replace(c, R=c.R.T, t=-c.R.T @ c.centre),
    "t taken as the camera's position": lambda c: replace(c, t=-c.R @ c.t),
}


def agreement(matches: Sequence[PatchMatches]) -> float:
    """The share of patches that some depth makes alike in every source that sees them, and in more than one."""
    agreed = [each.matched & ~(each.correlation <= GOOD_CORRELATION).any(axis=0) for each in matches]
    return float(sum(map(np.sum, agreed)) / max(1, sum(map(len, agreed))))


def pose_warning(probes: Sequence[Probe]) -> str | None:
    """What to tell the user, if the poses do not fit the images."""
    if sum(len(probe.matches.pixels) for probe in probes) < FEWEST_PATCHES:
        return None
    given = agreement([probe.matches for probe in probes])
    if given >= BEYOND_DOUBT:
        return None
    # The given poses are tried again as the others are, since the sample of patches moves the share too.
    trials = [lambda camera: camera, *_MISTAKES.values()]
    control, *others = thread_map(lambda mend: _agreement_if(mend, probes[:_TRIAL_PROBES]), trials)
    shares = dict(zip(_MISTAKES, others, strict=True))
    best = max(shares, key=shares.__getitem__)
    finding = f"{WRONG_POSES}: the views agree, at any depth, on only {given:.0%} of the textured patches tried"
    if shares[best] > max(given, control) + CLEARLY_BETTER:
        return f"{finding}, but on {shares[best]:.0%} with {best}. Convert the poses, or the result will be noise."
    if given < HOPELESS:
        return (
            f"{finding}. Check the axis convention, the focal length, and that each pose belongs to its image; "
            "views that are far apart or very noisy also cause this." + _rounding_advice(probes)
        )
    return None


def misfit_warning(probes: Sequence[Probe], side: int) -> str | None:
    """What to tell the user if the poses are nearly right, but not quite. The views' longer `side` is in pixels."""
    factor = SYSTEMATIC
    if agreement([probe.matches for probe in probes]) < GROSS:
        probes, factor = [_halved(probe) for probe in probes], SYSTEMATIC_IF_GROSS
    errors = misfit(probes)
    if not errors or errors.given < max(factor * errors.warped, errors.warped + LEAST_MISFIT):
        return None
    scale = side / max(probes[0].reference.grey.shape)
    return (
        f"{INEXACT_POSES}: points lie {errors.given * scale:.1f} pixels from where they should, but only "
        f"{errors.warped * scale:.1f} once each picture is skewed and shifted, so the result will be blurred. For "
        "inexact poses try `refine_cameras=True`, and check the intrinsics. A rolling shutter or a stabiliser does the "
        "same, and is not modelled: move the camera more slowly, or correct the pictures first."
        + _rounding_advice(probes)
    )


def _halved(probe: Probe) -> Probe:
    reference, *sources = (image.halved() for image in (probe.reference, *probe.sources))
    return Probe(reference, sources, match_patches(reference, sources, MOST_PATCHES))


def _rounding_advice(probes: Sequence[Probe]) -> str:
    centres = np.array([image.camera.centre for probe in probes for image in (probe.reference, *probe.sources)])
    distance = np.abs(centres).max()
    if distance < FAR_FROM_ORIGIN * np.ptp(centres, axis=0).max():
        return ""
    return (
        f" The cameras stand {distance:.2g} units from the origin, where rounding R or t, as float32 does, moves "
        "them: subtract a point of the scene before the poses are rounded."
    )


def _agreement_if(mend: Callable[[Camera], Camera], probes: Sequence[Probe]) -> float:
    def mended(image: Thumbnail) -> Thumbnail:
        return replace(image, camera=mend(image.camera))

    matches = []
    for probe in probes:
        reference, sources = mended(probe.reference), [mended(source) for source in probe.sources]
        if any(np.array_equal(source.camera.centre, reference.camera.centre) for source in sources):
            return 0.0
        matches.append(match_patches(reference, sources, _TRIAL_PATCHES))
    return agreement(matches)

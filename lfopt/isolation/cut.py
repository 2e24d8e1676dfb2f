"""The outcome of isolating: a mask for each view that shows the subject, and the cut-outs that those make."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from PIL import Image
from scipy import ndimage

from lfopt.formats.close_ups import close_up
from lfopt.formats.images import weighted
from lfopt.formats.photo import WORKING_PIXELS
from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, LightField, Mesh, View
from lfopt.scene.camera import Window
from lfopt.stereo.masks import painted_over
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

SOFTNESS = 0.8  # pixels of a mask, over which its steps are smoothed
ALL_PIXELS = 48_000_000  # of all close-ups, which are kept in memory
# Stereo takes nothing in a faint rim for empty space, so masks and poses that are a little off do not erode the object.
RIM, RIM_ALPHA = 0.02, 0.16  # its width, as a share of the root of the mask's area; and its alpha
COMPARED_PIXELS = 40_000  # of a mask, on which it is compared with a silhouette
AT_ODDS = 0.06  # of their union; a view that is off by so much more than usual has a wrong pose, or a wrong mask
MARGIN = 0.12  # of a mask's diagonal; the empty space round it keeps the surface from growing


@dataclass(frozen=True, eq=False)
class Mask:
    """The subject's `pixels`, bool of any size, which span a `window` of a view. Beyond that there is none of it."""

    window: Window
    pixels: np.ndarray

    @classmethod
    def of(cls, whole: np.ndarray, camera: Camera) -> "Mask":
        """From a mask of the whole view, which shows something."""
        places = np.argwhere(whole)[:, ::-1] + 0.5
        window = camera.window_round(places, MARGIN * np.linalg.norm(np.ptp(places, axis=0)))
        return cls(window, whole[window].copy())

    def matte(self, width: int, height: int) -> np.ndarray:
        """Of the window at that size, float32 on 0..1, with a smooth rim that is one pixel wide."""
        smooth = Image.fromarray(ndimage.gaussian_filter(self.pixels.astype(np.float32), SOFTNESS))
        steepness = max(np.sqrt(2 * np.pi) * SOFTNESS * width / smooth.width, 1)
        spread = np.asarray(smooth.resize((width, height), Image.Resampling.BILINEAR))
        return (0.5 + np.float32(steepness) * (spread - 0.5)).clip(0, 1)

    def rimmed(self, width: int, height: int) -> np.ndarray:
        """The `matte` with a faint rim."""
        rim = np.asarray(self._widened.resize((width, height), Image.Resampling.NEAREST))
        return np.maximum(self.matte(width, height), np.float32(RIM_ALPHA) * rim)

    @cached_property
    def _widened(self) -> Image.Image:
        return Image.fromarray(ndimage.distance_transform_edt(~self.pixels) <= RIM * np.sqrt(self.pixels.sum()))

    def whole(self, camera: Camera) -> np.ndarray:
        """The `matte` of the whole view."""
        weights = np.zeros((camera.height, camera.width), np.float32)
        weights[self.window] = self.matte(*weights[self.window].shape[::-1])
        return weights


@dataclass(frozen=True, eq=False)
class Cut:
    """The `masks`, by name, of those views of the `scene` that show the subject.

    With `finer`, close-ups may take more of the files' pixels than the scene's views have. Masks that were
    `given` by the user replace a cut-out's own alpha; others only narrow it.
    """

    scene: LightField
    masks: Mapping[str, Mask]
    finer: bool
    given: bool = False

    def cut_outs(self) -> LightField:
        """The scene with only those views, and in them only the subject. True depths would be of all the rest too."""
        shown = [(view, self.masks[view.name]) for view in self.scene.views if view.name in self.masks]
        views = [self._masked(view, partial(mask.whole, view.camera)) for view, mask in shown]
        true_depth = self.scene.true_depth if self.scene.cutouts else {}
        return replace(self.scene, views=views, cutouts=True, true_depth=true_depth)

    def close_up(self, name: str, rimmed: bool = False) -> View:
        """That cut-out's window alone."""
        mask = self.masks[name]
        view = close_up(self.scene.view(name), mask.window, close_up_pixels(self.scene, self.finer))
        return self._masked(view, partial(mask.rimmed if rimmed else mask.matte, view.camera.width, view.camera.height))

    def at_odds_with(self, mesh: Mesh, names: Sequence[str]) -> list[str]:
        """Those of the named views whose masks differ from the silhouettes of `mesh` far more than is usual."""

        def mismatch(name: str) -> float:
            camera = self.scene.view(name).camera.cropped(self.masks[name].window).within(COMPARED_PIXELS)
            ours, theirs = (
                self.masks[name].matte(camera.width, camera.height) > 0.5,
                rasterize(mesh, camera).triangle >= 0,
            )
            return float(np.sum(ours ^ theirs) / max(int(np.sum(ours | theirs)), 1))

        shares = thread_map(mismatch, names)
        usual = np.median(shares)
        return [name for name, share in zip(names, shares, strict=True) if share > usual + max(usual / 2, AT_ODDS)]

    def silhouette(self, close_up: View) -> View:
        """A close-up in white, for which no photograph is read."""
        mask, camera = self.masks[close_up.name], close_up.camera
        white = np.broadcast_to(np.uint8(255), (camera.height, camera.width, 3))
        return replace(close_up, read=lambda: weighted(white, mask.matte(camera.width, camera.height)))

    def _masked(self, view: View, matte: Callable[[], np.ndarray]) -> View:
        return replace(view, read=_CutOut(view, matte, self.scene.cutouts, self.given))


def close_up_pixels(scene: LightField, finer: bool) -> float:
    return min(WORKING_PIXELS, ALL_PIXELS / len(scene.views)) if finer else 0


@dataclass(frozen=True, eq=False)
class _CutOut:
    """Reads a view with a `matte` as its alpha. What its own alpha only hid is painted over."""

    view: View
    matte: Callable[[], np.ndarray]
    is_cut_out: bool
    replaces_alpha: bool

    def __call__(self) -> np.ndarray:
        image, matte = self.view.read(), self.matte()
        if self.is_cut_out and not self.replaces_alpha:
            return weighted(image, matte > 0)
        if not self.is_cut_out and image.shape[2] == 4 and not image[..., 3][matte > 0].all():
            image = painted_over(PosedImage.of(self.view)).rgba
        return weighted(image[..., :3], matte)

"""The outcome of isolating: a mask for each view that shows the subject, and the cut-outs that those make."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image
from scipy import ndimage

from lfopt.formats.close_ups import close_up
from lfopt.formats.images import weighted
from lfopt.formats.photo import WORKING_PIXELS
from lfopt.scene import Camera, LightField, View
from lfopt.scene.camera import Window

SOFTNESS = 0.8  # pixels of a mask, over which its steps are smoothed
ALL_PIXELS = 48_000_000  # of all close-ups, which are kept in memory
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

    def whole(self, camera: Camera) -> np.ndarray:
        """The `matte` of the whole view."""
        weights = np.zeros((camera.height, camera.width), np.float32)
        weights[self.window] = self.matte(*weights[self.window].shape[::-1])
        return weights


@dataclass(frozen=True, eq=False)
class Cut:
    """The `masks`, by name, of those views of the `scene` that show the subject.

    With `finer`, close-ups may take more of the files' pixels than the scene's views have.
    """

    scene: LightField
    masks: Mapping[str, Mask]
    finer: bool

    def cut_outs(self) -> LightField:
        """The scene with only those views, and in them only the subject. True depths would be of all the rest too."""
        views = [self._masked(view, whole=True) for view in self.scene.views if view.name in self.masks]
        true_depth = self.scene.true_depth if self.scene.cutouts else {}
        return replace(self.scene, views=views, cutouts=True, true_depth=true_depth)

    def close_up(self, name: str) -> View:
        """That cut-out's window alone."""
        view = self.scene.view(name)
        return self._masked(close_up(view, self.masks[name].window, close_up_pixels(self.scene, self.finer)), False)

    def _masked(self, view: View, whole: bool) -> View:
        return replace(view, read=_CutOut(view, self.masks[view.name], whole, self.scene.cutouts))


def close_up_pixels(scene: LightField, finer: bool) -> float:
    return min(WORKING_PIXELS, ALL_PIXELS / len(scene.views)) if finer else 0


@dataclass(frozen=True, eq=False)
class _CutOut:
    """Reads a `whole` view or its close-up with the mask as alpha. Only a cut-out's own alpha means the same."""

    view: View
    mask: Mask
    whole: bool
    is_cut_out: bool

    def __call__(self) -> np.ndarray:
        image, camera = self.view.read(), self.view.camera
        matte = self.mask.whole(camera) if self.whole else self.mask.matte(camera.width, camera.height)
        return weighted(image, matte > 0) if self.is_cut_out else weighted(image[..., :3], matte)

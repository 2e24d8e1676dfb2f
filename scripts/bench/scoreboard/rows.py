"""The scoreboard's data sets, and how each is fitted and scored."""

from dataclasses import dataclass

BLACK, WHITE = 0, 255


@dataclass(frozen=True)
class Row:
    """`name` is the data set's folder. `background` is the grey of empty space, where the pictures show any.

    Under a `sky`, what the mesh misses is rendered at infinity. lfopt is told the background of `cutouts`, so that it
    scores the same pixels as the plain blend does, and not the object's alone.
    """

    name: str
    downscale: int = 1
    holdout: int | str | None = 8
    background: int | None = None
    sky: bool = False
    cutouts: bool = False

    @property
    def flags(self) -> list[str]:
        holdout = ["--holdout", str(self.holdout)] if self.holdout else []
        background = ["--background", "white" if self.background == WHITE else "black"] if self.cutouts else []
        return ["--downscale", str(self.downscale), *holdout, *background]


ROWS = (
    Row("llff-fern"),
    Row("llff-flower"),
    Row("llff-room"),
    Row("colmap-lund-door", downscale=2),
    Row("fox", downscale=3),
    Row("middlebury-templeRing", background=BLACK),
    Row("strecha-fountain", downscale=2),
    Row("m360-bonsai"),
    Row("nerf-chair", holdout="split", background=WHITE, cutouts=True),
    Row("hololens-room"),
    Row("middlebury-bowling", downscale=2),
    Row("dtu-scan65", downscale=2, background=BLACK, cutouts=True),
    Row("phone-toy"),
    Row("phone-flask"),
    Row("replica-house"),
    Row("street-dragon", sky=True),
    Row("strecha-castle", sky=True),
    Row("hci-cotton", holdout=None),
    Row("hci-pens", holdout=None),
    Row("hci-antinous", holdout=None),
)

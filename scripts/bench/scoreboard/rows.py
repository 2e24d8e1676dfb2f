"""The scoreboard's data sets, and how each is fitted and scored."""

from dataclasses import dataclass

BLACK, WHITE = 0, 255


@dataclass(frozen=True)
class Row:
    """`name` is the data set's folder. `background` is the grey of empty space, where the pictures show any."""

    name: str
    downscale: int = 1
    holdout: int | str | None = 8
    background: int | None = None

    @property
    def flags(self) -> list[str]:
        return ["--downscale", str(self.downscale), *(["--holdout", str(self.holdout)] if self.holdout else [])]


ROWS = (
    Row("llff-fern"),
    Row("llff-flower"),
    Row("llff-room"),
    Row("colmap-lund-door", downscale=2),
    Row("fox", downscale=3),
    Row("middlebury-templeRing", background=BLACK),
    Row("strecha-fountain", downscale=2),
    Row("m360-bonsai"),
    Row("nerf-chair", holdout="split", background=WHITE),
    Row("hololens-room"),
    Row("middlebury-bowling", downscale=2),
    Row("dtu-scan65", downscale=2, background=BLACK),
    Row("hci-cotton", holdout=None),
    Row("hci-pens", holdout=None),
    Row("hci-antinous", holdout=None),
)

"""What a user can choose about a fit."""

from dataclasses import dataclass

from lfopt.errors import InputError

CHOICES = {
    "preset": ("default", "paper"),
    "method": ("mlm", "nmlm1", "nmlm2"),
    "jacobian": ("central", "ray"),
    "effort": ("quick", "normal", "best"),
}
MOST_VERTICES = 5_000_000
LEAST_DELTA = 1e-7  # of the scene's distance: the resolution of depths in float32
WHOLE_NUMBER_RANGES = {
    "memory": (0, 1000),
    "iterations": (0, 1_000_000),
    "sources": (1, 256),
    "grid": (2, 1024),
    "max_vertices": (16, MOST_VERTICES),
}


@dataclass(frozen=True)
class FitSettings:
    """The settings of a fit. `None` leaves the choice to the preset.

    Attributes:
        preset: `default` for accurate geometry, `paper` for the method as published.
        method: The acceptance and damping rule: `mlm`, `nmlm1` or `nmlm2`.
        memory: M, the number of earlier costs that a nonmonotone step may be measured against.
        iterations: The most accepted steps at each image size. 0 returns the start.
        target: The name of the reference view.
        sources: How many views LM compares each target with.
        grid: Start from a flat mesh of this many vertices a side.
        delta: The step of the central differences, as a share of the scene's distance.
        jacobian: `central` moves each vertex and renders again; `ray` differences along each pixel's ray.
        max_vertices: The budget of vertices; the default preset's is 50,000.
        keep_topology: Keep the faces of the start, and only move its vertices.
        refine_cameras: Correct wrong poses before the fit.
        effort: How much time the default preset takes: `quick`, `normal` or `best`.
        fixed: The vertices of the start that stay, as `pins.spelled` writes them.
    """

    preset: str = "default"
    method: str = "nmlm2"
    memory: int = 4
    iterations: int | None = None
    target: str | None = None
    sources: int | None = None
    grid: int | None = None
    delta: float | None = None
    jacobian: str | None = None
    max_vertices: int | None = None
    keep_topology: bool = False
    refine_cameras: bool = False
    effort: str | None = None
    fixed: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            if value not in choices and not (name in ("jacobian", "effort") and value is None):
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
        if self.effort == "normal":  # the same run as without it, so that either resumes the other
            object.__setattr__(self, "effort", None)
        if self.effort and self.preset == "paper":
            raise InputError("effort changes the default preset. For the paper's, set iterations or downscale.")
        for name, (least, most) in WHOLE_NUMBER_RANGES.items():
            value = getattr(self, name)
            if value is None and name != "memory":
                continue
            if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
                raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
        delta = self.delta
        if delta is not None and not (isinstance(delta, int | float) and 0 < delta < 1):
            raise InputError(f"delta must be a number between 0 and 1, not {delta!r}.")
        if self.target is not None and not isinstance(self.target, str):
            raise InputError(f"target must be a view's name, as text, not {self.target!r}.")
        for name in ("keep_topology", "refine_cameras"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}.")

    def check_delta(self) -> None:
        """Apart from the other checks, since a stored run with a smaller one must still open."""
        if self.delta is not None and self.delta < LEAST_DELTA:
            raise InputError(f"delta must be at least {LEAST_DELTA:g}, as rounding swallows a move of {self.delta:g}.")

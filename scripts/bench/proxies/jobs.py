"""The runs of the benchmark. One that two tables need is made once."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from scripts.bench.scoreboard.rows import ROWS, Row

DOOR, FOX, TEMPLE, FLOWER = "colmap-lund-door", "fox", "middlebury-templeRing", "llff-flower"
SMALL, DEFAULT_METHOD = 2000, "nmlm2"


@dataclass(frozen=True)
class Job:
    """A fit of the scoreboard's data set `data_set`. `start` names a mesh in the data's folder starts/."""

    data_set: str
    budget: int = SMALL
    method: str = DEFAULT_METHOD
    start: str | None = None

    @property
    def name(self) -> str:
        return f"{self.start or self.data_set}-{self.budget}-{self.method}"

    @property
    def row(self) -> Row:
        return next(row for row in ROWS if row.name == self.data_set)

    def mesh_file(self, data: Path) -> Path:
        return data / "starts" / f"{self.start}.ply"

    def flags(self, data: Path) -> list[str]:
        given = ["--mesh", str(self.mesh_file(data))] if self.start else []
        return [*self.row.flags, *given, "--max-vertices", str(self.budget), "--method", self.method, "--no-report"]


GROUPS = {
    "small": [Job(name) for name in (DOOR, FOX, TEMPLE, FLOWER)],
    "starts": [
        Job(TEMPLE, 5000, start="temple-hull"),
        Job(DOOR, 5000, start="door-sheet"),
        Job("nerf-chair", 5000, start="chair-hull"),
        Job("strecha-fountain", 13352, start="fountain-openmvs"),
    ],
    "curve": [Job(name, budget) for name in (DOOR, TEMPLE) for budget in (250, 1000, SMALL, 8000)],
    "rules": [Job(name, method=method) for name in (DOOR, FOX, TEMPLE) for method in ("mlm", "nmlm1", "nmlm2")],
}
JOBS = tuple(dict.fromkeys(job for jobs in GROUPS.values() for job in jobs))


def chosen_jobs(parts: Sequence[str], data: Path) -> list[Job]:
    """The jobs of the groups that `parts` name, and those with one of them in their own name."""
    jobs: list[Job] = []
    for part in parts:
        named = GROUPS.get(part) or [job for job in JOBS if part in job.name]
        if not named:
            raise ValueError(f"No group or job is named like {part!r}. The groups are {', '.join(GROUPS)}.")
        jobs += named
    needed = {data / job.data_set for job in jobs} | {job.mesh_file(data) for job in jobs if job.start}
    if missing := sorted(str(path.relative_to(data)) for path in needed if not path.exists()):
        raise ValueError(f"{data} lacks {', '.join(missing)}. Choose among the other jobs with --jobs.")
    return list(dict.fromkeys(jobs))

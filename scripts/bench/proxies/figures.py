"""The results as tables, and as a plot of quality against vertices."""

from pathlib import Path

from scripts.bench.proxies.jobs import GROUPS
from scripts.bench.scoreboard.results import Board
from scripts.bench.scoreboard.table import Column, aligned

QUALITY = (
    Column("vertices", "Vertices", ",d"),
    Column("start_psnr", "Start", ".2f"),
    Column("psnr", "After LM", ".2f"),
    Column("crossing_percent", "Crossing, %", ".2f"),
    Column("folded_percent", "Folded, %", ".2f"),
    Column("non_manifold_edges", "Non-manifold", ",d"),
    Column("cpu_seconds_without_stereo", "CPU seconds, stereo apart", ".0f"),
)
EFFORT = (
    Column("method", "Rule", "s"),
    Column("steps", "Steps", "d"),
    Column("rounds", "Rounds", "d"),
    Column("psnr", "PSNR", ".2f"),
    Column("cpu_seconds_without_stereo", "CPU seconds, stereo apart", ".0f"),
)


def markdown(results: Board) -> str:
    """A table for each group of which a job is done."""
    tables = []
    for group, jobs in GROUPS.items():
        columns = EFFORT if group == "rules" else QUALITY
        lines = [
            [job.start or job.data_set, *(format(results[job.name][column.key], column.style) for column in columns)]
            for job in jobs
            if job.name in results
        ]
        if lines:
            tables.append(aligned([[group, *(column.title for column in columns)], *lines]))
    return "\n\n".join(tables)


def write_plot(results: Board, scoreboard: Board, path: Path) -> None:
    """Draws the group `curve`, with the `scoreboard`'s runs as the last points."""
    from matplotlib.figure import Figure  # only now, or its memory would count towards the fits'

    curves: dict[str, list[dict[str, float]]] = {}
    for job in GROUPS["curve"]:
        if job.name in results:
            curves.setdefault(job.data_set, []).append(results[job.name])
    if not curves:
        return
    figure = Figure(figsize=(4 * len(curves), 3), layout="constrained")
    for axes, (name, entries) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
        if "start_psnr" in scoreboard.get(name, {}):
            entries.append(scoreboard[name])
        vertices = [entry["vertices"] for entry in entries]
        axes.semilogx(vertices, [entry["psnr"] for entry in entries], "o-", label="after LM")
        axes.semilogx(vertices, [entry["start_psnr"] for entry in entries], "s--", color="grey", label="the start")
        axes.set(title=name, xlabel="Vertices", ylabel="Held-out PSNR, dB")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
    figure.savefig(path, dpi=100)

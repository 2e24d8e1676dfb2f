"""`lfopt optimize`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lfopt
from lfopt.cli.flags import DataSet, NoReport, Overwrite, with_settings
from lfopt.cli.terminal import progress_bar, say, time_left
from lfopt.timing import is_first_run

if TYPE_CHECKING:
    from lfopt.proxy import Progress


@with_settings()
def optimize(
    dataset: DataSet,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder to write.")],
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the unfinished run in DIR.")] = False,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    **settings: Any,
) -> None:
    """Fit a proxy mesh to a data set, and write a run folder.

    Flags override a scene file, which overrides the preset. Ctrl-C saves the best mesh so far.
    """
    from lfopt.runs.writer import AlreadyFinished

    with progress_bar() as show:

        def progress(state: "Progress") -> None:
            show(state.stage, state.done, state.total, time_left(state.seconds_left, is_first_run()))

        try:
            result = lfopt.optimize(
                dataset,
                out=out,
                resume=resume,
                overwrite=overwrite,
                report=not no_report,
                progress=progress,
                **settings,
            )
        except AlreadyFinished as finished:
            say(str(finished))
            return
    _print_summary(result.metrics)
    print(f"Wrote {out / 'mesh.ply'}" + (f" and {out / 'report.html'}" if (out / "report.html").is_file() else ""))


def _print_summary(metrics: dict[str, Any]) -> None:
    from lfopt.report.score_rows import protocol_phrase
    from lfopt.report.wording import stage_times

    print(f"{metrics['vertices']:,} vertices in {metrics['seconds']:.1f} s on the {metrics['backend']} backend")
    print(f"Time: {stage_times(metrics['timing'])}")
    print(f"Stopped: {metrics['stop']}")
    print(f"{'':<24}{'flat':>10}{'before':>12}{'after':>12}")
    print(f"{'Cost':<34}{metrics['cost']['before']:>12.5g}{metrics['cost']['after']:>12.5g}")
    rows = [
        ("Fitted PSNR (dB)", "fitted", "psnr", 2),
        ("  whole, on white", "fitted", "psnr_whole", 2),
        ("Fitted SSIM", "fitted", "ssim", 3),
        ("Held-out PSNR (dB)", "held_out", "psnr", 2),
        ("  whole, on white", "held_out", "psnr_whole", 2),
        ("Held-out SSIM", "held_out", "ssim", 3),
        ("Disparity MSE × 100", "ground_truth", "mse100", 2),
        ("Depth error (%)", "ground_truth", "depth_error_percent", 2),
        ("Wrong depth (% pixels)", "ground_truth", "bad_percent", 1),
        ("BadPix 0.03 (% pixels)", "ground_truth", "bad003_percent", 1),
        ("BadPix 0.01 (% pixels)", "ground_truth", "bad001_percent", 1),
        ("Disparity Q25 × 100", "ground_truth", "q25", 2),
        ("Depth within 1 % (%)", "true_depth", "within1", 1),
        ("Depth within 5 % (%)", "true_depth", "within5", 1),
        ("Phantoms (% pixels)", "true_depth", "phantoms", 1),
        ("Uncovered (% pixels)", "true_depth", "uncovered", 1),
        ("Self-intersecting (%)", "health", "crossing_percent", 2),
        ("Folded edges (%)", "health", "folded_percent", 2),
        ("Non-manifold edges", "health", "non_manifold_edges", 0),
        ("Pieces", "health", "pieces", 0),
        ("Crumbs (% faces)", "health", "crumbs_percent", 2),
    ]
    for label, group, measure, digits in rows:
        if f"{measure}_after" in (metrics[group] or {}):
            values = (metrics[group].get(f"{measure}_{stage}") for stage in ("flat", "before", "after"))
            flat, before, after = ("" if value is None else f"{value:.{digits}f}" for value in values)
            print(f"{label:<24}{flat:>10}{before:>12}{after:>12}")
    print(f"Protocol: {protocol_phrase(metrics)}")

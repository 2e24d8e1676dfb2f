"""`lfopt calibrate wand`, `resect` and `bundle`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lfopt.cli.flags import Overwrite
from lfopt.cli.terminal import progress_bar
from lfopt.errors import InputError

if TYPE_CHECKING:
    from lfopt.calibration import Resection

app = typer.Typer(help="Find cameras from measured points.", no_args_is_help=True, rich_markup_mode=None)

JsonOut = Annotated[Path, typer.Option("--out", metavar="PATH", help="The JSON file to write, or a folder for it.")]

WAND_PARAMETERS = ("fx", "fy", "cx", "cy")
UNLIKELY = 1e-3  # a p-value this near to 0 or 1 contradicts the stated noise


@app.command()
def wand(
    table: Annotated[Path, typer.Argument(metavar="FILE", help="A table of image, position, u, v: a row per bead.")],
    out: JsonOut,
    sigma: Annotated[
        float | None, typer.Option(metavar="PIXELS", help="The noise's known standard deviation, for a χ² test.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Intrinsics from a wand that turns about a fixed end."""
    from lfopt.calibration import calibrate_wand, read_wand
    from lfopt.formats.text import located

    out = _json_destination(out, "wand.json", table, overwrite)
    pixels, positions = read_wand(table)
    with located(table):
        found = calibrate_wand(pixels, positions, sigma=sigma)
    spread = found.uncertainty
    values = dict(zip(WAND_PARAMETERS, found.K[[0, 1, 0, 1], [0, 1, 2, 2]], strict=True))
    deviations = dict(zip(WAND_PARAMETERS, spread.standard_deviations, strict=False))
    facts = {
        "K": found.K,
        **values,
        "fixed_end": found.fixed_end,
        "standard_deviations": deviations | {"fixed_end": spread.standard_deviations[len(WAND_PARAMETERS) :]},
        **{name: getattr(spread, name) for name in ("covariance", "chi_squared", "degrees_of_freedom", "p_value")},
        **{name: getattr(found, name) for name in ("linear_K", "rms", "iterations", "stop")},
    }
    _write_json(out, facts)
    for name in WAND_PARAMETERS:
        print(f"{name}  {values[name]:9.2f} ± {deviations[name]:.2f} px")
    print(f"RMS error {found.rms:.3f} px after {found.iterations} iterations. {found.stop}")
    if spread.p_value is not None:
        verdict = "fit" if UNLIKELY < spread.p_value < 1 - UNLIKELY else "do not fit"
        print(
            f"χ² = {spread.chi_squared:.1f} with {spread.degrees_of_freedom} degrees of freedom, "
            f"p = {spread.p_value:.3g}: the errors {verdict} a noise of {sigma:g} px."
        )
    print(f"Wrote {out}")


@app.command()
def resect(
    matches: Annotated[Path, typer.Argument(metavar="FILE_OR_FOLDER", help="A table of X, Y, Z, u, v; a VGG folder.")],
    out: JsonOut,
    search: Annotated[bool, typer.Option(help="Also run the taboo search, and keep the better camera.")] = False,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The seed of the search.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """A camera from matches between points in space and their pixels."""
    import numpy as np

    from lfopt import calibration
    from lfopt.calibration.geometry import rms_distance
    from lfopt.formats.text import located

    out = _json_destination(out, "cameras.json", matches, overwrite)
    views, cameras = calibration.read_matches(matches), {}
    for name, (points, pixels) in views.items():
        with located(f"{matches}, camera {name}" if len(views) > 1 else matches):
            cameras[name] = calibration.resect(points, pixels, search=search, seed=seed)
    errors = np.concatenate([camera.errors for camera in cameras.values()])
    mirrored = sum(camera.mirrored for camera in cameras.values())
    facts = {"rms": rms_distance(errors), "observations": len(errors), "mirrored": mirrored > 0}
    _write_json(out, facts | {"cameras": [_camera_facts(name, camera) for name, camera in cameras.items()]})
    for name, camera in cameras.items():
        (fx, skew, cx), (_, fy, cy), _ = camera.K
        print(
            f"{name}: {len(camera.errors)} matches, RMS {camera.rms:.3f} px; fx {fx:.1f} ± "
            f"{camera.K_deviations[0, 0]:.1f}, fy {fy:.1f}, cx {cx:.1f}, cy {cy:.1f}, skew {skew:.1f}"
        )
    print(f"RMS error {facts['rms']:.3f} px over {len(errors)} observations.")
    if mirrored:
        print(
            f"The world frame is left-handed for {mirrored} of {len(cameras)} cameras, so Z was mirrored to decompose "
            "them: their R and t apply to (X, Y, -Z). P and the centre apply to the points as given."
        )
    print(f"Wrote {out}")


@app.command()
def bundle(
    source: Annotated[Path, typer.Argument(metavar="FILE_OR_FOLDER", help="A BAL file or a COLMAP model.")],
    out: Annotated[Path, typer.Option("--out", metavar="PATH", help="The BAL file or the model's folder to write.")],
    intrinsics: Annotated[
        str,
        typer.Option(
            metavar="fixed|focal|lens|all",
            help="What may change: lens is focal length and distortion; all adds the principal point.",
        ),
    ] = "lens",
    loss: Annotated[
        str, typer.Option(metavar="squared|huber|cauchy", help="The last two resist outliers.")
    ] = "squared",
    loss_scale: Annotated[
        float, typer.Option(metavar="PIXELS", help="The error at which a robust loss flattens.")
    ] = 1.0,
    method: Annotated[str, typer.Option(metavar="mlm|nmlm1|nmlm2", help="The rule that accepts steps.")] = "mlm",
    iterations: Annotated[int, typer.Option(metavar="N", help="The most accepted steps.")] = 100,
    low_memory: Annotated[bool, typer.Option("--low-memory", help="Do not store the camera-point blocks.")] = False,
    to: Annotated[
        str | None, typer.Option(metavar="bal|colmap-text|colmap-binary", help="The format to write; else as read.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Adjust the poses, points and intrinsics of a reconstruction."""
    from lfopt.calibration.bundle import adjustment, files
    from lfopt.formats.text import located

    options = replace(adjustment.OPTIONS, method=method, iterations=iterations)
    source, layout = files.locate_bundle(source)
    start, layout = files.read_located(source, layout), to or layout
    out = out / "problem.txt" if layout == "bal" and out.is_dir() else out
    files.check_destination(start, out, layout, overwrite)
    with progress_bar() as show, located(source):
        adjusted = adjustment.adjust_bundle(
            start,
            intrinsics=intrinsics,
            loss=loss,
            loss_scale=loss_scale,
            store_coupling=not low_memory,
            options=options,
            callback=lambda state: show("Adjusting", state.iteration, iterations, f"cost {state.cost:,.1f}"),
        )
    files.write_bundle(adjusted.bundle, out, layout, overwrite=overwrite)
    solution = adjusted.solution
    print(f"{len(start.R)} cameras, {len(start.points)} points, {len(start.pixels)} observations.")
    print(
        f"Cost {solution.initial_cost:.2f} to {solution.cost:.2f} in {solution.iterations} iterations. {solution.stop}"
    )
    print(f"RMS error {adjusted.initial_rms:.3f} px to {adjusted.rms:.3f} px.")
    print(f"Wrote {out}")


def _camera_facts(name: str, camera: "Resection") -> dict[str, Any]:
    keys = ("P", "K", "R", "t", "centre", "mirrored", "K_deviations", "rms", "linear_rms")
    return {"name": name, "matches": len(camera.errors)} | {key: getattr(camera, key) for key in keys}


def _json_destination(out: Path, name: str, source: Path, overwrite: bool) -> Path:
    from lfopt.formats.output import check_writable

    out = out / name if out.is_dir() else out
    if out.resolve() == source.resolve():
        raise InputError(f"{out} is the input. Choose another name for --out.")
    check_writable([out], overwrite)
    return out


def _write_json(out: Path, facts: dict[str, Any]) -> None:
    from lfopt.formats.output import write_files

    text = json.dumps({"format": 1} | facts, indent=2, default=lambda array: array.tolist())
    write_files({out: f"{text}\n".encode()})

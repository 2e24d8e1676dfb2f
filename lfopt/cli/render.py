"""`lfopt render`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lfopt.cli.flags import Overwrite, with_settings
from lfopt.cli.terminal import progress_bar


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


@with_settings("backend", "device")
def render(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a finished run.")],
    out: Annotated[Path, _option("FILE|DIR", "What to write. Its suffix chooses the kind.")],
    view: Annotated[str | None, _option("NAME", "A captured view; the reference view unless given.")] = None,
    camera: Annotated[
        Path | None, _option("FILE", "JSON with R and t (and K, width, height), or a list of such.")
    ] = None,
    path: Annotated[str | None, _option("spiral|orbit|views|focus", "Move the camera, or sweep the focus.")] = None,
    frames: Annotated[int | None, _option("N", "The frames of the path; unless given, what a calm pace needs.")] = None,
    fps: Annotated[float, _option("N", "Frames a second; 25 unless given.")] = 25,
    width: Annotated[int | None, _option("PIXELS", "The pictures' width; the view's own unless given.")] = None,
    show: Annotated[str, _option("colour|depth|shaded|wireframe", "What to draw; colour unless given.")] = "colour",
    focus: Annotated[
        float | None, _option("DEPTH", "Refocus, or put a 3D screen, at this depth in the data set's units.")
    ] = None,
    focus_at: Annotated[
        tuple[int, int] | None, _option("X Y", "Refocus on what this pixel of the output shows.")
    ] = None,
    aperture: Annotated[int | None, _option("N", "Refocus with the N nearest views; all unless given.")] = None,
    stereo: Annotated[bool, typer.Option("--stereo", help="The left and the right eye, side by side.")] = False,
    quilt: Annotated[
        bool, typer.Option("--quilt", help="A Looking Glass quilt; 8 × 6 views unless the file's name says.")
    ] = False,
    grid: Annotated[str | None, _option("9x9", "A regular grid of views with their depths, in a folder.")] = None,
    baseline: Annotated[
        float | None, _option("LENGTH", "The step between the cameras of those three, in the data set's units.")
    ] = None,
    coordinates: Annotated[str | None, _option("upright|dataset", "A model's frame; upright unless given.")] = None,
    texture_size: Annotated[
        int | None, _option("PIXELS", "The side of a model's square texture; up to 4096 unless given.")
    ] = None,
    closed: Annotated[bool, typer.Option("--closed", help="Close an object's model to a watertight solid.")] = False,
    height: Annotated[float | None, _option("MM", "A model's height in millimetres.")] = None,
    distance: Annotated[
        tuple[str, float, float, float, float, float] | None,
        _option(
            "VIEW X1 Y1 X2 Y2 MM", "Size a model by the true millimetres between two pixels of a photograph's file."
        ),
    ] = None,
    lumigraph: Annotated[bool, typer.Option("--lumigraph", help="Put the light field into the GLB too.")] = False,
    max_size: Annotated[
        str | None, _option("SIZE", "The most bytes that a GLB or a site may take, such as 5MB or 800KiB.")
    ] = None,
    web: Annotated[bool, typer.Option("--web", help="Write a web site that shows the light field.")] = False,
    before: Annotated[bool, typer.Option("--before", help="Use the mesh that the solver started from.")] = False,
    own_photo: Annotated[bool, typer.Option("--own-photo", help="Blend a captured view's own photograph too.")] = False,
    alpha: Annotated[bool, typer.Option("--alpha", help="Leave all but the mesh transparent, in PNG files.")] = False,
    background: Annotated[str | None, _option("COLOUR", "Lay the mesh on this colour, such as '#204060'.")] = None,
    data: Annotated[Path | None, _option("DATASET", "Where the data set is now, if it has moved.")] = None,
    overwrite: Overwrite = False,
    **settings: Any,
) -> None:
    """Render a view, a camera path or a light field of a run, or export its model.

    \b
    --out view.png   one picture (or .jpg)
    --out depth.pfm  its depths
    --out fly.gif    a movie (or .mp4): a spiral or an orbit unless --path says otherwise
    --out frames     a folder of PNG frames
    --out model.glb  the textured mesh (or .obj, or .ply with vertex colours)
    --out scene.glb --lumigraph  the same with the light field, for the web
    --out site --web a folder for any static host, with a page that shows that
    --out model.stl  an object as a solid to print (or .3mf, in colour)
    --out model.html the report with that model in it
    --out a_qs11x6a0.5625.png  a quilt of those columns, rows and aspect (the Looking Glass Go's)
    """
    from lfopt.api.export import export_run
    from lfopt.api.export_options import ExportOptions, chosen_multiview
    from lfopt.api.saved_run import open_run
    from lfopt.lumigraph import open_backend

    options = ExportOptions(
        view=view,
        camera=camera,
        path=path,
        frames=frames,
        fps=fps,
        width=width,
        show="colour" if show == "color" else show,
        focus=focus,
        focus_at=focus_at,
        aperture=aperture,
        before=before,
        own_photo=own_photo,
        alpha=alpha,
        background=background,
        multiview=chosen_multiview(out, stereo, quilt, grid),
        baseline=baseline,
        coordinates=coordinates,
        texture_size=texture_size,
        closed=closed,
        height=height,
        distance=distance,
        lumigraph=lumigraph,
        max_size=max_size,
        web=web,
    )
    saved = open_run(run, data)
    backend = open_backend(settings.get("backend") or "auto", settings.get("device"))
    with progress_bar() as bar:
        note = export_run(
            saved,
            options,
            out,
            backend,
            overwrite=overwrite,
            progress=lambda done, total: bar("Rendering", done, total, ""),
        )
    print(f"Wrote {out}" + (f" ({note})" if note else ""))

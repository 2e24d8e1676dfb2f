"""The flags that several commands share."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def _flag(kind: type, metavar: str, text: str, **more: Any) -> Any:
    return Annotated[kind | None, typer.Option(metavar=metavar, help=text, show_default=False, **more)]


def _number_or_word(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def _switch(text: str) -> Any:
    return Annotated[bool | None, typer.Option(help=text, show_default=False)]


DataSet = Annotated[Path, typer.Argument(metavar="DATASET", help="A folder, or a pose, array, video or scene file.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results. Other files stay.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Leave out report.html.")]

# An absent flag is None, so that a scene file and then the preset decide.
SETTING_FLAGS = {
    "preset": _flag(str, "default|paper", "Accurate geometry (default), or the method as published."),
    "effort": _flag(str, "quick|normal|best", "A preview, the usual fit, or the full resolution and more work."),
    "isolate": _flag(
        str,
        "auto|VIEW:X,Y|BOX|FOLDER",
        "Fit one object alone, as a solid: what the cameras go round, what a pixel shows, what lies in a rectangle "
        "VIEW:X0,Y0,X1,Y1 or a box X0,Y0,Z0,X1,Y1,Z1, or what a folder of masks shows. "
        "Pixels are those of the view's file, and a box is in the data set's frame and units.",
    ),
    "method": _flag(str, "mlm|nmlm1|nmlm2", "The solver's acceptance and damping rule; nmlm2 unless given."),
    "memory": _flag(int, "M", "How many earlier costs a step may be measured against; 4 unless given."),
    "iterations": _flag(int, "N", "The most accepted steps of the solver at each image size. 0 keeps the start."),
    "target": _flag(str, "NAME", "The reference view; the most central unless given."),
    "sources": _flag(int, "N", "How many other views the solver compares each view with."),
    "grid": _flag(int, "N", "Start from a flat mesh of N × N vertices."),
    "delta": _flag(
        float,
        "D",
        "The step of the finite differences, as a fraction of the scene's median depth: 0.01 is 1 %, not pixels. "
        "Unless given, it is what shifts a point by 0.5 pixels between views (0.25 in a grid), "
        "or 0.01 in the paper preset.",
    ),
    "jacobian": _flag(str, "central|ray", "Differences by moving each vertex, or along each pixel's ray."),
    "mesh": _flag(Path, "FILE", "Start from this PLY, OBJ or GLB mesh."),
    "max_vertices": _flag(int, "N", "The most vertices that the mesh may have; 50,000 at the normal effort."),
    "keep_topology": _switch("Keep the faces of the start, and only move its vertices."),
    "fixed": _flag(
        str, "LIST|border|FILE", "The start's vertices that stay: indices from 0, such as 0-7,12, or a file of them."
    ),
    "refine_cameras": _switch("Correct wrong poses before the fit."),
    "images": _flag(str, "SUBFOLDER", "Which folder of images to read, such as images_4, or which array of a file."),
    "downscale": _flag(int, "N", "Divide the images' width and height by N, in place of the automatic working size."),
    "layout": _flag(str, "NAME", "Which layout to read, such as transforms, grid or photos."),
    "masks": _flag(str, "object|ignore|inverted|none", "What the masks mean; guessed unless given."),
    "orientation": _flag(
        str, "stored|upright", "Whether the poses describe a picture before or after its EXIF rotation."
    ),
    "lenslet": _flag(int, "N", "The data set is one picture that interleaves N × N views."),
    "mosaic": _flag(str, "COLUMNSxROWS", "The data set is one picture that holds so many views side by side."),
    "axes": _flag(str, "ORDER", "An array's axes, such as uvyxc: rows and columns of views, pixels, channels."),
    "camera_moves": _flag(
        str,
        "right|left|down|up",
        "Which way the camera moves from view to view, in a grid with no calibration. It tells near from far.",
    ),
    "holdout": _flag(
        str,
        "N|split",
        "Set aside every Nth view, or the data set's own test views, and score on those.",
        parser=_number_or_word,
    ),
    "inputs": _flag(
        str,
        "NAMES|PATTERN",
        "Fit only these views, and score on the rest: a,b,c or for a grid corners, 3x3, cross, 2x2:7x7 and the like.",
    ),
    "background": _flag(str, "white|black", "Render and score cut-outs on this colour. NeRF's papers use white."),
    "backend": _flag(str, "auto|cpu|torch|nvdiffrast", "What renders. auto takes nvdiffrast if it works, else cpu."),
    "device": _flag(str, "NAME", "The torch device, such as cuda:1 or mps."),
}
READING_FLAGS = ("images", "downscale", "layout", "masks", "orientation", "lenslet", "mosaic", "axes", "camera_moves")


def with_settings(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Shows Typer the named setting flags, or all of them, in place of a command's `**settings`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        signature = inspect.signature(command)
        own = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=SETTING_FLAGS[name])
            for name in names or SETTING_FLAGS
        ]
        command.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
        return command

    return decorate

"""`lfopt info`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from lfopt.cli.flags import READING_FLAGS, DataSet, with_settings
from lfopt.cli.wording import with_flags

_POSES = {"given": "given by the files", "recovered": "recovered by COLMAP", "estimated": "estimated for a plain grid"}
_MEASURES = {
    "Sharpness": ("blur", "edges are {:.1f} pixels wide"),
    "Overlap": ("overlap", "{:.0%} of a view is seen by two others"),
    "Parallax": ("parallax", "{:.1f}°"),
    "Agreement": ("fit", "{:.0%} of a view's patches match its neighbours"),
}


@with_settings(*READING_FLAGS)
def info(
    dataset: DataSet,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    cameras: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the cameras into this PNG file.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file.")] = False,
    **settings: Any,
) -> None:
    """Check a capture before a run: how it is read, and what will go wrong."""
    from lfopt.api.checkup import check_up

    facts = check_up(dataset, cameras, overwrite, **settings)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    lines = list(_found(facts).items())
    for label, (measure, text) in _MEASURES.items():
        if facts["typical"][measure] is not None:
            lines.append((label, text.format(facts["typical"][measure])))
    lines += [("Note" if each in facts["notes"] else "Warning", with_flags(each)) for each in facts["warnings"]]
    lines += [("Problem", with_flags(each["message"])) for each in facts["problems"]] or [("Problems", "none found")]
    for label, value in [*lines, ("Drawing", cameras)]:
        if value:
            print(f"{label:<15}{value}")


def _found(facts: dict[str, Any]) -> dict[str, Any]:
    from lfopt.formats.text import in_natural_order

    names, grid, video = in_natural_order(facts["names"]), facts["grid"], facts["video"]
    return {
        "Layout": facts["format"],
        "Views": f"{facts['views']}, from {names[0]} to {names[-1]}",
        "Size": f"{facts['width']} × {facts['height']}" + ("" if facts["same_size"] else " (the commonest)"),
        "Grid": grid and f"{grid['rows']} × {grid['columns']}",
        "Camera model": facts["camera_model"],
        "Depth range": facts["depth_range"] and "{:.4g} to {:.4g}".format(*facts["depth_range"]),
        "Sparse points": facts["points"],
        "Central view": facts["central_view"],
        "Test views": len(facts["test_views"]),
        "Sensor depth": facts["sensor_depth"] and f"in {facts['sensor_depth']} views",
        "Ground truth": facts["ground_truth"] and "yes",
        "Video": video and ", ".join(filter(None, [video["codec"], video["hdr"], _turn(video["turn"])])),
        "Frames in": video and video["data_set"],
        "Poses": _POSES[facts["poses"]],
        "Masks": _masks(facts["masks"]),
        "Split": _split(facts["views"], len(facts["test_views"]), len(facts["spare_views"])),
        "Orientation": _orientation(facts["orientation"]),
        "Examined": len(facts["measures"]) < facts["views"] and f"{len(facts['measures'])} views, evenly spread",
    }


def _turn(degrees: int) -> str:
    return f"turned upright by {degrees}°" if degrees else ""


def _masks(masks: dict[str, Any]) -> str:
    if not masks["views"] and not masks["files"]:
        return "none"
    source = f"{masks['files']} files" if masks["files"] else "transparency"
    meaning = "is empty space round an object" if masks["cutouts"] else "is ignored"
    return f"{source}; {masks['hidden']:.0%} of {masks['views']} views {meaning}"


def _split(views: int, test: int, spare: int) -> str:
    if not test and not spare:
        return "none of its own"
    return f"{views - test - spare} to fit, {test} to test" + (f", {spare} spare" if spare else "")


def _orientation(counts: dict[str, int]) -> str:
    shapes = ", ".join(f"{counts[shape]} {shape}" for shape in ("landscape", "portrait", "square") if counts[shape])
    return shapes + (f"; {counts['tagged']} with an orientation tag" if counts["tagged"] else "")

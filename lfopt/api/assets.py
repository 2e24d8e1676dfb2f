"""A run as a GLB for the web: within a size, with its light field, or both."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean

from lfopt.api.model_options import MODEL_SUFFIXES, ModelOptions
from lfopt.api.model_shape import ModelShape, model_shape
from lfopt.api.result import Result, scene_title
from lfopt.api.staging import Run, arrangement_of, texture_views
from lfopt.errors import InputError
from lfopt.export.asset.contents import Lumigraph
from lfopt.export.asset.extension import read_lumigraph
from lfopt.export.asset.packing import Asset, Limits, pack
from lfopt.export.asset.sizes import byte_count, size_text
from lfopt.export.asset.textured import TexturedMesh, textured_within
from lfopt.formats.mesh_encoding import fingerprint, glb_bytes
from lfopt.formats.output import check_writable, write_files
from lfopt.lumigraph import Backend
from lfopt.metrics.views import mean_scores, score_views

log = logging.getLogger(__name__)

CAMERA_BYTES = 1500  # of a plain GLB, at most: the JSON of its camera and of where it comes from
BAKING_PERCENTAGES = 40, 90  # of the time, typically; the light field is packed before, and scored after


def export_asset(
    run: Run, path: Path, options: ModelOptions, backend: Backend, overwrite: bool, progress: Callable[[int, int], None]
) -> tuple[list[Path], str]:
    """Writes a GLB or a site. Returns its files, and a phrase on their size, any score, and the model."""
    suffix = ".glb" if options.web else path.suffix.lower()
    options.check(suffix)
    if options.web and path.suffix.lower() in MODEL_SUFFIXES and not path.is_dir():
        raise InputError(
            f"`web=True` writes a folder, but {path} is named like a file. Name a folder, or for the GLB alone "
            "give `lumigraph=True` instead."
        )
    files = partial(_site, path, scene_title(run.field, run.settings)) if options.web else lambda glb: {path: glb}
    check_writable(without_glb := files(b""), overwrite)
    progress(0, 100)
    limit = math.inf if options.max_size is None else byte_count(options.max_size)
    shape = model_shape(run, suffix, options)
    asset = _asset(run, shape, options, limit - _size(without_glb), backend, _baking(progress))
    size = size_text(_size(contents := files(asset.content)))
    if _size(contents) > limit:
        other_way = "" if options.texture_size is None else ", or leave out `texture_size=...`"
        raise InputError(
            f"{path} does not fit into {limit:,} bytes. The least that it can take is {size}: "
            f"give `max_size='{size.replace(' ', '')}'` or more{other_way}."
        )
    score = _score(run, asset.content, options.before, backend) if options.has_lumigraph else None
    write_files(contents)
    progress(100, 100)
    for note in asset.notes:
        log.info("%s", note)
    return list(contents), "; ".join(filter(None, [size, score, shape.description]))


def _site(folder: Path, title: str, glb: bytes) -> dict[Path, bytes]:
    from lfopt.report.site import site_files

    return {folder / name: content for name, content in site_files(glb, title).items()}


def _size(files: Mapping[Path, bytes]) -> int:
    return sum(map(len, files.values()))


def _baking(progress: Callable[[int, int], None]) -> Callable[[int, int], None]:
    """The baking's part of `progress`, in per cent. It does not go back if a texture is baked again."""
    reached, (first, last) = 0, BAKING_PERCENTAGES

    def report(done: int, total: int) -> None:
        nonlocal reached
        reached = max(reached, first + (last - first) * done // total)
        progress(reached, 100)

    return report


def _asset(
    run: Run,
    shape: ModelShape,
    options: ModelOptions,
    size: float,
    backend: Backend,
    progress: Callable[[int, int], None],
) -> Asset:
    """The best GLB within `size` bytes, or else the smallest."""

    def textured(room: float) -> TexturedMesh:
        model = textured_within(room, shape.in_world, texture_views(run), options.texture_size, progress, backend)
        return replace(model, mesh=shape.placement.mesh(model.mesh))

    if options.has_lumigraph:
        return pack(_lumigraph(run, shape, options.before), Limits(size), textured, backend=backend)
    model, notes = textured(size - CAMERA_BYTES), []
    if len(model.mesh.faces) < len(shape.mesh.faces):
        notes.append(f"Its mesh is simplified to {len(model.mesh.faces):,} triangles.")
    return Asset(glb_bytes(model.mesh, model.texture, shape.viewpoint, shape.source(run), compact=True), notes)


def _lumigraph(run: Run, shape: ModelShape, before: bool) -> Lumigraph:
    """In the model's frame. Its proxy is the mesh that the run rendered through, even where the model is closed."""
    blend = run.renderers["after"].blend if isinstance(run, Result) else run.blend
    background, own = run.settings.background_level(run.field), {} if before else run._own_depths
    mesh, start = run.initial if before else run.mesh, shape.viewpoint.camera
    scene = Lumigraph(run.fitted_views, mesh, blend, arrangement_of(run), start, background, own).moved(shape.placement)
    arrangement = replace(scene.arrangement, up=shape.viewpoint.up)
    return replace(scene, arrangement=arrangement, start=start, run=fingerprint(run.mesh))


def _score(run: Run, glb: bytes, before: bool, backend: Backend) -> str | None:
    """The held-out views' PSNR from the file alone, by the run's own protocol."""
    if not run.held_out:
        return None
    scene, views = read_lumigraph(glb), [run.field.view(name) for name in run.held_out]
    views = [replace(view, camera=scene.from_data_set.camera(view.camera)) for view in views]
    scored = [view for view in score_views(views, [], {"after": scene.renderer(backend)}) if view.has_score]
    if not (means := mean_scores(scored)):
        return None
    names, key = {view.name for view in scored}, "psnr_before" if before else "psnr_after"
    theirs = [view[key] for view in run.metrics["views"] if view["name"] in names and view.get(key) is not None]
    phrase = f"PSNR {means['psnr_after']:.2f} dB on {len(scored)} held-out view{'s' * (len(scored) > 1)}"
    return f"{phrase}, where the run has {fmean(theirs):.2f}" if len(theirs) == len(scored) else phrase

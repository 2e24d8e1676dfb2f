"""A run as a GLB for the web: within a size, with its light field, or both."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from lfopt.api.model_options import MODEL_SUFFIXES, ModelOptions
from lfopt.api.model_shape import ModelShape, model_shape
from lfopt.api.result import Result, scene_title
from lfopt.api.staging import Run, arrangement_of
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

CAMERA_BYTES = 1000  # of a plain file, for its camera and the run's fingerprint


def export_asset(
    run: Run, path: Path, options: ModelOptions, backend: Backend, overwrite: bool, progress: Callable[[int, int], None]
) -> tuple[list[Path], str]:
    """Writes a GLB or a site. Returns its files, and a phrase on the GLB's size, any score, and the model."""
    suffix = ".glb" if options.web else path.suffix.lower()
    options.check(suffix)
    if options.web and path.suffix.lower() in MODEL_SUFFIXES and not path.is_dir():
        raise InputError(
            f"`web=True` writes a folder, but {path} is named like a file. Name a folder, or for the GLB alone "
            "give `lumigraph=True` instead."
        )

    def files(glb: bytes) -> dict[Path, bytes]:
        if not options.web:
            return {path: glb}
        from lfopt.report.site import site_files

        return {path / name: content for name, content in site_files(glb, scene_title(run.field, run.settings)).items()}

    check_writable(names := list(files(b"")), overwrite)
    shape = model_shape(run, suffix, options)
    glb, phrase = _asset(run, shape, options, backend, progress)
    write_files(files(glb))
    return names, f"{phrase}; {shape.description}"


def _asset(
    run: Run, shape: ModelShape, options: ModelOptions, backend: Backend, progress: Callable[[int, int], None]
) -> tuple[bytes, str]:
    """The GLB, and a phrase on its size and any score."""
    size = math.inf if options.max_size is None else byte_count(options.max_size)

    def textured(room: float) -> TexturedMesh:
        model = textured_within(room, shape.in_world, run.fitted_views, options.texture_size, progress, backend)
        return replace(model, mesh=shape.placement.mesh(model.mesh))

    if options.has_lumigraph:
        asset = pack(_lumigraph(run, shape, options.before), Limits(size), textured, backend=backend)
    else:
        asset = _plain(run, shape, textured(size - CAMERA_BYTES))
    if len(asset.content) > size:
        least = size_text(len(asset.content))
        raise InputError(
            f"This model does not fit into {size_text(int(size))}. The least that it can take is {least}: "
            f"give `max_size='{least.replace(' ', '')}'` or more."
        )
    for note in asset.notes:
        log.info("%s", note)
    score = _score(run, asset.content, options.before, backend) if options.has_lumigraph else None
    return asset.content, "; ".join(filter(None, [size_text(len(asset.content)), score]))


def _lumigraph(run: Run, shape: ModelShape, before: bool) -> Lumigraph:
    """In the model's frame. Its proxy is the mesh that the run rendered through, even where the model is closed."""
    blend = run.renderers["after"].blend if isinstance(run, Result) else run.blend
    background, own = run.settings.background_level(run.field), {} if before else run._own_depths
    mesh, start = run.initial if before else run.mesh, shape.viewpoint.camera
    scene = Lumigraph(run.fitted_views, mesh, blend, arrangement_of(run), start, background, own).moved(shape.placement)
    arrangement = replace(scene.arrangement, up=shape.viewpoint.up)
    return replace(scene, arrangement=arrangement, start=start, run=fingerprint(run.mesh))


def _plain(run: Run, shape: ModelShape, model: TexturedMesh) -> Asset:
    notes = []
    if len(model.mesh.faces) < len(shape.mesh.faces):
        notes.append(f"Its mesh is simplified to {len(model.mesh.faces):,} triangles.")
    return Asset(glb_bytes(model.mesh, model.texture, shape.viewpoint, shape.source(run), compact=True), notes)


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
    phrase = f"{means['psnr_after']:.2f} dB on {len(scored)} held-out view{'s' * (len(scored) > 1)}"
    return f"{phrase}, where the run has {fmean(theirs):.2f}" if len(theirs) == len(scored) else phrase

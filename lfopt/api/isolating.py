"""A fit of one object: find it, fit its close-ups as cut-outs, and close the mesh."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.api.settings import Settings
from lfopt.errors import InputError
from lfopt.export.arrangement import vertical
from lfopt.formats.text import some_of
from lfopt.isolation.blemishes import without_blemishes
from lfopt.isolation.cut import Cut
from lfopt.isolation.finding import Finding, find_cut
from lfopt.isolation.footing import footing
from lfopt.isolation.hints import hint_of
from lfopt.meshing.solid.closing import solid_of
from lfopt.progress import CLOSING, Announce
from lfopt.proxy import Fit
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.options import StageOptions
from lfopt.proxy.start import flat_start
from lfopt.runs.subject import read_given_masks
from lfopt.scene import LightField, Mesh, View
from lfopt.scene.arrays import unit
from lfopt.scene.plane import Plane
from lfopt.timing import Stopwatch

log = logging.getLogger(__name__)

DEPTH_MARGIN = 1.2  # the factor by which the close-ups' range of depth exceeds the rough mesh's
NARROW_ARC = 90  # degrees between the two views that lie furthest apart, below which a warning is due
STIFFER = 4  # a factor on bending; found outlines disagree by a pixel or two, and each would leave a dent or a ridge
LEANER = 0.5  # a factor on how many pixels are sampled, which pays for the search; all of them now lie on the object


def fit_isolated(
    scene: LightField, inputs: Inputs, settings: Settings, fit_proxy: Callable[[Inputs], Fit], announce: Announce,
    stopwatch: Stopwatch,
) -> tuple[Fit, Cut]:  # fmt: skip
    """`scene` has the held-out views too. They are masked like the others, and inform nothing."""
    assert settings.isolate is not None
    if scene.grid is not None:
        raise InputError("A camera grid sees one side only, so it cannot isolate an object. Leave out `isolate=...`.")
    if inputs.terms:
        raise InputError("terms know vertices by their indices, which isolating changes. Leave out one of the two.")
    hint = hint_of(settings.isolate)
    with stopwatch.stage("survey"):
        told = read_given_masks(hint, scene.views) if isinstance(hint, Path) else hint
        found = find_cut(scene, inputs, told, settings.downscale is None, announce)
    close_ups = _close_ups(found, inputs)
    fit = fit_proxy(close_ups)

    announce(CLOSING, 0, 0)
    poses = {name: replace(scene.view(name).camera, R=each.R, t=each.t) for name, each in fit.cameras.items()}
    views = [found.cut.silhouette(view) for view in close_ups.field.with_cameras(fit.cameras).views]
    budget = settings.fit.max_vertices or inputs.options.rounds.vertices
    with stopwatch.stage("surface"):
        mesh = without_blemishes(fit.mesh) if found.rough else fit.mesh
        floor = footing(mesh, views, found.support) if found.support else None
        up = floor.up if floor else vertical([view.camera for view in views], close_ups.reference.camera)
        solid = solid_of(mesh, views, up, floor.level if floor else None, budget, fit._bodies)
    flat = flat_start(replace(close_ups, field=replace(close_ups.field, views=inputs.field.views)))
    base, warnings = Plane(solid.up, solid.level), fit.warnings + _one_sided(solid.mesh, views)
    fit = replace(fit, mesh=solid.mesh, flat=flat, cameras=poses, subject=base, warnings=warnings)
    cut = replace(found.cut, scene=scene.with_cameras(poses))
    return _without_odd_views(fit, cut, settings.fit.target) if found.rough and not cut.given else (fit, cut)


def _without_odd_views(fit: Fit, cut: Cut, target: str | None) -> tuple[Fit, Cut]:
    """The fit outvotes a view with a wrong pose, but pictures and textures would still blend it in."""
    odd = [name for name in cut.at_odds_with(fit.mesh, fit.targets) if name != target]
    if not odd:
        return fit, cut
    log.info("The outline or the pose of %s does not fit the object. Pictures and textures leave it out.", some_of(odd))
    kept = [view for view in cut.scene.views if view.name in fit.targets and view.name not in odd]
    reference = replace(cut.scene, views=kept).central_view().name if fit.reference in odd else fit.reference
    masks = {name: mask for name, mask in cut.masks.items() if name not in odd}
    return replace(fit, reference=reference, targets=tuple(view.name for view in kept)), replace(cut, masks=masks)


def _one_sided(mesh: Mesh, views: Sequence[View]) -> tuple[str, ...]:
    sights = unit(np.array([view.camera.centre for view in views]) - mesh.vertices.mean(0))
    arc = np.degrees(np.arccos((sights @ sights.T).min().clip(-1, 1)))
    advice = "so its back and its thickness are a guess. Walk all round it for a true solid."
    return (f"The cameras see the object over only {arc:.0f}°, {advice}",) if arc < NARROW_ARC else ()


def _close_ups(found: Finding, inputs: Inputs) -> Inputs:
    cut = found.cut
    views = [cut.close_up(view.name, rimmed=True) for view in inputs.field.views if view.name in cut.masks]
    field, rough = replace(inputs.field, views=views, cutouts=True), found.rough
    if (target := inputs.settings.target) is not None and target not in cut.masks:
        raise InputError(f"The target {target!r} does not show the object clearly. Choose another.")
    if rough is not None:
        depths = np.concatenate(
            [view.camera.project(rough.vertices[view.camera.sees(rough.vertices)])[1] for view in views]
        )
        field = replace(field, depth_range=(depths.min() / DEPTH_MARGIN, depths.max() * DEPTH_MARGIN))
        if (points := field.points) is not None:
            within = ((points >= rough.vertices.min(0)) & (points <= rough.vertices.max(0))).all(1)
            field = replace(field, points=points[within])
    given, options = inputs.given and (rough or inputs.given), _for_an_object(inputs.options, rough is not None)
    return replace(Inputs.of(field, inputs.settings, inputs.backend, given, options), callback=inputs.callback)


def _for_an_object(options: StageOptions, was_searched_for: bool) -> StageOptions:
    """In a close-up, any gentle curve passes for a wall, and would be cut flat; so no planes are looked for."""
    stereo, surface, rounds = options.stereo, options.surface, options.rounds
    stereo = replace(stereo, completion=replace(stereo.completion, planes=False))
    if was_searched_for:
        lines = replace(surface.cut, lines=round(LEANER * surface.cut.lines))
        surface = replace(surface, cut=lines)
        rounds = replace(rounds, stiffness=STIFFER * rounds.stiffness, pixels=round(LEANER * rounds.pixels))
    return replace(options, stereo=stereo, surface=surface, rounds=rounds)

"""The soft blend in plain NumPy: in float64, in world coordinates, and with SciPy's filters."""

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import blends


def layers(inverse_depth, mixture):
    """Each layer's inverse depth and weight, the other side's share and the opacity, with a border of one pixel."""
    own, window = np.pad(inverse_depth.astype(float), 1, "edge"), 2 * blends.LAYER_RADIUS + 1
    covered = own > 0
    near = ndimage.maximum_filter(own, window, mode="nearest")
    far = ndimage.minimum_filter(np.where(covered, own, np.inf), window, mode="nearest")
    share, mean = (ndimage.uniform_filter(image, window, mode="nearest") for image in (1.0 * covered, own))
    other = np.where(covered, near + far - own, own)
    apart = (np.abs(other - own) * mixture.parallax / blends.LEAST_PARALLAX - 1).clip(0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        contour = np.where(apart > 0, ((mean / share - own) / (other - own)).clip(0, 1) * apart, 0)
    pairs = [
        (np.where(covered, own, near), (near > 0) * (1.001 - contour)),
        (other, contour * mixture.blend.other_side),
    ]
    return pairs, contour, (covered + share * mixture.blend.rim).clip(0, 1)


def look(camera, points, rgba, source, blend):
    """A source's premultiplied colours, its direction less the target's, and how well it sees the points."""
    theirs = source.photo.camera
    pixels, depth = theirs.project(points)
    size = np.array([theirs.width, theirs.height])
    margin = (np.minimum(pixels, size - pixels).min(-1) / size.min() + blends.OVERHANG).clip(0) * (depth > 0)
    pixels = pixels.clip(0.5, size - 0.5)
    texels = np.dstack([np.rint(rgba[..., :3] * (rgba[..., 3:] / 255)), rgba[..., 3]])
    where = [pixels[..., 1] - 0.5, pixels[..., 0] - 0.5]
    colour = np.stack([ndimage.map_coordinates(texels[..., c], where, order=1) for c in range(4)], -1)
    columns, rows = np.moveaxis((pixels / size * source.occluder.shape[::-1]).astype(int), -1, 0)
    parallax = (
        (source.occluder[rows, columns] - 1 / depth) * theirs.focal * np.linalg.norm(theirs.centre - camera.centre)
    )
    visible = 1 / (1 + (blend.occlusion * parallax.clip(0) / blend.hidden_by) ** 2)
    rays = [
        (points - each.centre) / np.linalg.norm(points - each.centre, axis=-1)[..., None] for each in (theirs, camera)
    ]
    seen = (margin / (blend.feather + blends.OVERHANG)).clip(0, 1) ** 4 * visible
    trust = (margin / blends.OVERHANG).clip(0, 1) * (visible * blends.HIDDEN_TRUST).clip(0, 1)
    return colour, (rays[0] - rays[1]) @ camera.R.T, seen, trust


def blend_layer(camera, inverse_depth, images, sources, mixture):
    """The four channels, their variance and trust, and the weight that the layer earns."""
    blend = mixture.blend
    points = camera.unproject(camera.pixel_centres(), 1 / np.where(inverse_depth > 0, inverse_depth, 1))
    looks = [look(camera, points, image, source, blend) for image, source in zip(images, sources, strict=True)]
    colour, turn, seen, trust = map(np.array, zip(*looks, strict=True))
    colour[..., :3] *= mixture.gains[:, None, None]
    seen, trust = seen * mixture.fades[:, None, None], trust * mixture.fades[:, None, None]
    weight = seen * mixture.weights[:, None, None] / np.hypot(np.linalg.norm(turn, axis=-1), blends.LEAST_ANGLE)
    weight /= weight.sum(0) + 1e-30

    mean = (weight[..., None] * turn[..., :2]).sum(0)
    centred = turn[..., :2] - mean
    covariance = np.einsum("shw,shwi,shwj->hwij", weight, centred, centred)
    ridge = blends.SPREAD_RIDGE * np.einsum("hwii->hw", covariance) + blend.ridge * (mean**2).sum(-1) + 1e-14
    slope = np.linalg.solve(covariance + ridge[..., None, None] * np.eye(2), mean[..., None])[..., 0]
    weight *= np.maximum(1 - (centred * slope).sum(-1), blends.LEAST_FACTOR)

    opacity = np.ones_like(weight) if blend.cutouts else colour[..., 3] / 255
    weight = weight * opacity / ((weight * opacity).sum(0) + 1e-30)
    straight = colour / (opacity[..., None] + 1e-12)
    blended = (weight[..., None] * straight).sum(0)
    variance = (weight * (straight - blended)[..., :3].mean(-1) ** 2).sum(0)
    trust = ((trust * opacity).sum(0) / blends.ENOUGH_TRUST).clip(0, 1)
    earned = ((seen * opacity).sum(0) + blends.LEAST_SEEN) / np.sqrt(variance + blend.noise**2)
    return np.dstack([blended, variance, trust]), earned


def shade_softly(camera, inverse_depth, images, sources, mixture):
    """Colour, alpha and trust. `sources` hold their occluders as NumPy arrays."""
    pairs, contour, opacity = layers(inverse_depth, mixture)
    total, summed, blend = 1e-30, 0, mixture.blend
    for depths, prior in pairs:
        values, earned = blend_layer(camera.widened(1), depths, images, sources, mixture)
        total, summed = total + prior * earned, summed + (prior * earned)[..., None] * values
    planes = summed / total[..., None]
    blurred = ndimage.convolve(planes, np.outer([1, 2, 1], [1, 2, 1])[..., None] / 16)
    doubt = blurred[..., 4] / (blurred[..., 4] + blends.DOUBT)
    soften = blend.soften_doubt * doubt + blend.soften_outlines * contour - blend.sharpen
    soften *= (16 * blurred[..., 5] - 15).clip(0, 1)
    rgba = ((planes + soften[..., None] * (blurred - planes)).clip(0, 255) * opacity[..., None])[1:-1, 1:-1]
    return rgba[..., :3], rgba[..., 3] / 255, planes[1:-1, 1:-1, 5]

// The twin of lfopt.lumigraph.own_depths: it splats the sources' own depths for the pass `vote` of soft-blend.glsl.
import { apply, columnMajor, inverted, minus, product, sum, transposed } from "./algebra.js";
import { focal, nearFocal, resampled, resized, sizeOf } from "./cameras.js";

const ownCamera = (view) => resized(view, ...sizeOf(view.own));

export class OwnDepths {
  constructor(renderer) {
    const { gpu, lumigraph, levels, layers } = renderer;
    Object.assign(this, { renderer, gpu, depths: gpu.texture("R32UI", [...levels.size, layers.length]) });
    this.focal = sum(lumigraph.sources.map((view) => focal(ownCamera(view)))) / lumigraph.sources.length;
  }

  /** Keeps a view's own inverse depths in its layer. */
  draw(mesh, view, layer) {
    this.renderer.rasterize(mesh, ownCamera(view), this.depths, { layer, asOccluder: false });
  }

  /** Fills a layer of `corners` from each of `layers`. `votedSize` is that of the picture in which they vote. */
  splat(camera, layers) {
    const { gpu, renderer } = this;
    const small = resampled(camera, Math.min(1, this.focal / nearFocal(camera)), Infinity);
    const [cornerCount, toPixels] = [sizeOf(small).map((side) => side + 1), product(small.K, small.R)];
    this.corners = gpu.atLeast(this.corners, "R32UI", [...cornerCount, renderer.lumigraph.blend.sources]);
    layers.forEach(({ view, index }, layer) => {
      const { K, R, centre, width, height } = ownCamera(view);
      const matrix = columnMajor(product(toPixels, product(transposed(R), inverted(K))));
      const epipole = apply(toPixels, minus(centre, camera.centre));
      gpu.target(this.corners, cornerCount, { layer, zBuffer: true });
      gpu.use("splat-vertex", "splat", { ownDepths: this.depths, layer: index, width, matrix, epipole, cornerCount });
      gpu.drawCount(gpu.gl.POINTS, width * height);
    });
    return { corners: this.corners, votedSize: sizeOf(small) };
  }
}

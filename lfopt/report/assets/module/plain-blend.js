// The plain blend of lfopt.lumigraph.Renderer, which the paper preset uses.
import { median } from "./algebra.js";
import { focal, nearestViews, resampled, sizeOf } from "./cameras.js";

const MEDIAN_PIXELS = 128 ** 2; // the fill's median is taken over a picture of this size

export class PlainBlend {
  constructor(renderer) {
    Object.assign(this, { renderer, gpu: renderer.gpu, blend: renderer.lumigraph.blend });
  }

  /** What a source's layer holds beside its photograph. */
  drawDepths(mesh, view, layer) {
    if (this.blend.occlusion) this.renderer.rasterize(mesh, view, this.renderer.occluders, { layer });
  }

  /** Of the pixels that the mesh covers, or 0. */
  medianInverseDepth(mesh, camera) {
    const small = resampled(camera, 1, MEDIAN_PIXELS);
    this.lattice = this.gpu.atLeast(this.lattice, "R32UI", sizeOf(small));
    this.renderer.rasterize(mesh, small, this.lattice);
    return median(this.gpu.readFloats(...sizeOf(small)).filter((rho) => rho > 0)) ?? 0;
  }

  draw(camera, target, mesh, candidates) {
    const { gpu, renderer, blend } = this;
    const { photos, occluders, inverseDepths, lumigraph } = renderer;
    const views = nearestViews(camera, candidates, blend.sources);
    const table = renderer.sourceTable(camera, renderer.layersOf(views, mesh), views.map((view) => focal(camera) / focal(view)));
    const fill = blend.fill && lumigraph.background < 0 ? this.medianInverseDepth(mesh, camera) : 0;
    gpu.target(target, sizeOf(camera));
    gpu.use("screen-vertex", "plain-blend", { ...table, photos, occluders, inverseDepths, fill, height: camera.height });
    gpu.drawCount();
  }
}

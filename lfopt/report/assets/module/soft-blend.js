// The twin of lfopt.lumigraph.soft: it chooses and evens the sources, and runs the passes of soft-blend.glsl.
import { apply, inverted, product, sum, transposed } from "./algebra.js";
import { parallaxScale, resized, sizeOf } from "./cameras.js";
import { exposureGains, logExposures } from "./exposure.js";
import { thumbnail } from "./images.js";
import { OwnDepths } from "./own-depths.js";
import { SourceChoice } from "./source-choice.js";

const CHOICE_SIDE = 256; // of the sources' depths that are read back to choose among them
const ALIASING = 1.5; // source pixels to one of the picture's, from which the photographs are read at a smaller size

const halved = (size) => size.map((side) => Math.ceil(side / 2));

function remembered(map, key, make) {
  if (!map.has(key)) map.set(key, make());
  return map.get(key);
}

export class SoftBlend {
  constructor(renderer) {
    const { gpu, constants, lumigraph, occluders } = renderer;
    Object.assign(this, { renderer, gpu, constants, blend: lumigraph.blend, choice: new SourceChoice(constants, lumigraph.blend.steady) });
    Object.assign(this, { thumbnails: new Map(), smallOccluders: new Map(), images: new Map() });
    this.scratch = gpu.texture("R32UI", occluders.size.slice(0, 2));
    this.ownDepths = renderer.hasOwnDepths ? new OwnDepths(renderer) : null;
  }

  /** The texture of this name, in which a pass leaves `size` pixels for the next. */
  image(name, size) {
    this.images.set(name, this.gpu.atLeast(this.images.get(name), "RGBA32UI", size));
    return this.images.get(name);
  }

  /** Draws `drawn` pixels into `target` and returns it. The rest are uniforms, where `size` is that of `image`. */
  run(pass, target, { drawn, layer, ...uniforms }) {
    const { gpu, renderer } = this;
    const { photos, occluders, inverseDepths } = renderer;
    const unread = { image: inverseDepths, coarse: inverseDepths, corners: occluders }; // a sampler needs a texture of its type
    const main = `out ${pass === "show" ? "vec4" : "uvec4"} result; void main() { result = ${pass}(ivec2(gl_FragCoord.xy)); }`;
    gpu.target(target, drawn ?? uniforms.size, { layer });
    gpu.use("screen-vertex", "soft-blend", { photos, occluders, inverseDepths, ...unread, ...uniforms }, main);
    gpu.drawCount();
    return target;
  }

  /** Pull-push. Returns the texture that holds `image` with its holes filled. */
  fillHoles(image, size, level = 0) {
    if (Math.max(...size) === 1) return image;
    const drawn = halved(size);
    const coarse = this.fillHoles(this.run("pull", this.image(`holed ${level + 1}`, drawn), { size, drawn, image }), drawn, level + 1);
    return this.run("push", this.image(`filled ${level}`, size), { size, image, coarse });
  }

  /** What a source's layer holds beside its photograph. */
  drawDepths(mesh, view, layer) {
    const { renderer, blend, scratch } = this;
    if (renderer.usesOwnDepths(mesh)) this.ownDepths.draw(mesh, view, layer);
    if (!blend.occlusion) return;
    if (!blend.steady) return renderer.rasterize(mesh, view, renderer.occluders, { layer });
    renderer.rasterize(mesh, view, scratch);
    this.run("halo", renderer.occluders, { size: sizeOf(view), image: scratch, layer });
  }

  /** A view's small map of the mesh's inverse depths, on the host. */
  smallOccluder(view, mesh) {
    return remembered(remembered(this.smallOccluders, mesh, () => new Map()), view, () => {
      const scale = Math.min(1, CHOICE_SIDE / Math.max(view.width, view.height));
      const [width, height] = sizeOf(view).map((side) => Math.ceil(side * scale));
      this.renderer.rasterize(mesh, resized(view, width, height), this.scratch);
      return { width, height, values: this.gpu.readFloats(width, height) };
    });
  }

  sky(camera, candidates) {
    if (!this.blend.zenith) return {};
    const widest = Math.max(1e-3, ...candidates.map((view) => parallaxScale(camera, view)));
    const horizon = apply(product(transposed(inverted(camera.K)), camera.R), this.blend.zenith);
    return { horizon, skyDepth: this.constants.SKY_PARALLAX / widest };
  }

  draw(camera, target, mesh, candidates) {
    const { renderer, blend, constants } = this;
    const [size, lattice] = [sizeOf(camera), [constants.PROBES, constants.PROBES]];
    const [holed, whole] = [this.image("holed 0", size), { size, ...this.sky(camera, candidates) }];
    const withDepths = blend.fill ? { ...whole, image: this.fillHoles(this.run("depthWithHoles", holed, whole), size) } : whole;
    this.run("probe", this.image("probes", lattice), { ...withDepths, drawn: lattice });
    const depths = this.gpu.readFloats(...lattice);

    const occluderOf = blend.occlusion ? (view) => this.smallOccluder(view, mesh) : null;
    const sources = this.choice.choose(camera, depths, candidates, blend.sources, occluderOf);
    const { weights, ...mixture } = this.mixture(camera, sources);
    const layers = renderer.layersOf(sources.map(({ view }) => view), mesh);
    if (mixture.mipLevel > 0) renderer.updateMipmaps();
    const voted = renderer.usesOwnDepths(mesh) ? this.vote(camera, sources, layers, withDepths) : { votedSize: [0, 0] };
    const table = renderer.sourceTable(camera, layers, weights);
    const image = this.run("shade", this.image("shading", size), { ...withDepths, ...voted, ...mixture, ...table });

    this.run("colourWithHoles", holed, { ...whole, image, novelty: Math.min(1, mixture.parallax * Math.max(...depths)) });
    if (blend.zenith && blend.fill) this.run("otherHoles", holed, { size, image: this.fillHoles(holed, size) });
    this.run("show", target, { size, image: this.fillHoles(holed, size) });
  }

  /** Lets the sources vote for their own depths, and returns the uniforms that hold the outcome. */
  vote(camera, sources, layers, withDepths) {
    const { corners, votedSize } = this.ownDepths.splat(camera, layers);
    const ballots = { corners, votedSize, sourceCount: sources.length, votes: sources.map(({ fade }) => fade) };
    return { votedSize, coarse: this.run("vote", this.image("voted", votedSize), { ...withDepths, ...ballots, drawn: votedSize }) };
  }

  mixture(camera, sources) {
    const { constants, choice } = this;
    const shares = choice.shares(sources);
    const thumbnails = sources.map(({ view }) => remembered(this.thumbnails, view, () => thumbnail(view.photograph, constants.THUMBNAIL_SIDE)));
    const meanFootprint = ({ seen, footprint }, least) =>
      sum(seen.map((each, p) => (each + 1e-9) * Math.max(footprint[p], least))) / (sum(seen) + 1e-9 * seen.length);
    const [followed, fullTrust] = this.blend.steady ? [choice.evenShares(sources), constants.FULL_TRUST_FADE] : [shares, 1];
    const favour = (s) => (shares[s] / Math.max(...shares) + 1e-3) ** constants.FAVOUR;
    const gains = exposureGains(sources, logExposures(sources, thumbnails, constants), followed, constants.FOLLOW_EXPOSURE);
    return {
      weights: sources.map((source, s) => (Math.max(source.fade, fullTrust) * favour(s)) / meanFootprint(source, 1) ** 2),
      gains: sources.flatMap(({ fade }, s) => [...gains[s], Math.min(fade / fullTrust, 1)]),
      parallax: sum(sources.map(({ view }, s) => shares[s] * parallaxScale(camera, view))) / sum(shares),
      mipLevel: Math.max(0, -Math.log2(ALIASING * Math.max(...sources.map((source) => meanFootprint(source, 0))))),
    };
  }
}

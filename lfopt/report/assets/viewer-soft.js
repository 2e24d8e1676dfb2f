// The twin of lfopt.lumigraph.soft: it chooses and evens the sources, and runs the passes of soft-blend.glsl.

const CHOICE_SIDE = 256; // of the sources' depths that are read back to choose among them
const PASSES = ["halo", "depthWithHoles", "pull", "push", "probe", "vote", "shade", "colourWithHoles", "otherHoles", "show"];

const halved = (size) => size.map((side) => Math.ceil(side / 2));

function remembered(map, key, make) {
  if (!map.has(key)) map.set(key, make());
  return map.get(key);
}

class SoftBlend {
  /** `size` is that of the largest picture. */
  constructor(renderer, header, size) {
    const { gl, data } = renderer;
    Object.assign(this, { renderer, gl, blend: data.blend, constants: data.constants });
    Object.assign(this, { choice: new SourceChoice(data.constants, data.blend.steady), thumbnails: new Map(), occluders: new Map() });
    const main = (pass) => `out ${pass === "show" ? "vec4" : "uvec4"} result;
      void main() { result = ${pass}(ivec2(gl_FragCoord.xy)); }`;
    this.programs = new Map(PASSES.map((pass) => [pass, linkProgram(gl, header, "screen-vertex", "soft-blend", main(pass))]));

    const newImage = (sides) => renderer.newTexture(SCRATCH_UNIT, gl.RGBA32UI, gl.NEAREST, sides);
    [this.shading, this.probes] = [size, [data.constants.PROBES, data.constants.PROBES]].map(newImage);
    this.bareOccluder = data.blend.steady && renderer.newTexture(SCRATCH_UNIT, gl.R32UI, gl.NEAREST, size);
    this.ownDepths = data.ownFocal && new OwnDepths(renderer, header, size);
    this.pyramid = [{ holed: newImage(size), filled: newImage(size) }];
    while (Math.max(...size) > 1) {
      size = halved(size);
      this.pyramid.push({ holed: newImage(size), filled: newImage(size) });
    }
    this.target = gl.createFramebuffer();
  }

  /** Draws `drawn` pixels into the texture `target`, or the canvas, from an `image` of `size` pixels. */
  run(pass, target, { size, drawn = size, image = null, coarse = null, layer = null, prepare }) {
    const { gl } = this;
    const uniform = this.renderer.use(this.programs.get(pass));
    for (const [unit, texture] of [[SCRATCH_UNIT, image], [COARSE_UNIT, coarse]]) {
      gl.activeTexture(gl.TEXTURE0 + unit);
      gl.bindTexture(gl.TEXTURE_2D, texture ?? this.renderer.inverseDepth);
    }
    const units = { photos: PHOTO_UNIT, occluders: OCCLUDER_UNIT, inverseDepths: DEPTH_UNIT, image: SCRATCH_UNIT, coarse: COARSE_UNIT, corners: CORNER_UNIT };
    for (const [name, unit] of Object.entries(units)) gl.uniform1i(uniform(name), unit);
    gl.uniform2iv(uniform("size"), size);
    prepare?.(uniform);
    gl.bindFramebuffer(gl.FRAMEBUFFER, target && this.target);
    if (layer) gl.framebufferTextureLayer(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, target, 0, layer.index);
    else if (target) gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, target, 0);
    gl.viewport(0, 0, ...drawn);
    this.renderer.coverViewport();
  }

  /** Pull-push from a level's `holed` image. Returns the texture that holds it filled. */
  fillHoles(size, level = 0) {
    const { holed, filled } = this.pyramid[level];
    if (Math.max(...size) === 1) return holed;
    this.run("pull", this.pyramid[level + 1].holed, { size, drawn: halved(size), image: holed });
    this.run("push", filled, { size, image: holed, coarse: this.fillHoles(halved(size), level + 1) });
    return filled;
  }

  /** Draws a source's occluder into its layer. */
  drawOccluder(mesh, view, layer) {
    const { renderer } = this;
    if (!this.blend.steady) return renderer.rasterize(mesh, view, layer);
    renderer.rasterize(mesh, view, null, this.bareOccluder);
    this.run("halo", renderer.occluders, { size: [view.width, view.height], image: this.bareOccluder, layer });
  }

  /** A view's small depth map of the mesh. */
  occluderOf(view, mesh) {
    return remembered(remembered(this.occluders, mesh, () => new Map()), view, () => {
      const scale = Math.min(1, CHOICE_SIDE / Math.max(view.width, view.height));
      const [width, height] = [view.width, view.height].map((side) => Math.ceil(side * scale));
      this.renderer.rasterize(mesh, resized(view, width, height), this.renderer.spareLayer);
      return { width, height, values: this.renderer.readFloats(width, height) };
    });
  }

  draw(mesh, camera, candidates) {
    const { renderer, blend, constants } = this;
    const size = [camera.width, camera.height];
    renderer.rasterize(mesh, camera);
    const setSky = (uniform) => {
      if (!blend.zenith) return;
      const horizon = apply(product(transposed(inverted(camera.K)), camera.R), blend.zenith);
      const widest = Math.max(1e-3, ...candidates.map((view) => parallaxScale(camera, view)));
      this.gl.uniform3fv(uniform("horizon"), horizon);
      this.gl.uniform1f(uniform("skyDepth"), constants.SKY_PARALLAX / widest);
    };
    if (blend.fill) this.run("depthWithHoles", this.pyramid[0].holed, { size, prepare: setSky });
    const image = blend.fill ? this.fillHoles(size) : null;
    this.run("probe", this.probes, { size, drawn: [constants.PROBES, constants.PROBES], image, prepare: setSky });
    const depths = renderer.readFloats(constants.PROBES, constants.PROBES);

    const occluderOf = blend.occlusion ? (view) => this.occluderOf(view, mesh) : null;
    const sources = this.choice.choose(camera, depths, candidates, blend.sources, occluderOf);
    const { weights, fades, gains, parallax } = this.mixture(camera, sources);
    const layers = renderer.layersOf(sources.map(({ view }) => view), mesh, this.drawOccluder.bind(this));
    const votedSize = renderer.hasOwnDepths(mesh) ? this.vote(mesh, camera, sources, image, setSky) : [0, 0];
    const setSources = (uniform) => {
      setSky(uniform);
      this.gl.uniform2iv(uniform("votedSize"), votedSize);
      renderer.setSourceTable(uniform, camera, layers, weights);
      this.gl.uniform4fv(uniform("gains"), fades.flatMap((fade, s) => [...gains[s], fade]));
      this.gl.uniform1f(uniform("parallax"), parallax);
    };
    this.run("shade", this.shading, { size, image, coarse: this.ownDepths?.voted, prepare: setSources });
    const setNovelty = (uniform) => {
      setSky(uniform);
      this.gl.uniform1f(uniform("novelty"), Math.min(1, parallax * Math.max(...depths)));
    };
    this.run("colourWithHoles", this.pyramid[0].holed, { size, image: this.shading, prepare: setNovelty });
    if (blend.zenith && blend.fill) this.run("otherHoles", this.pyramid[0].holed, { size, image: this.fillHoles(size) });
    this.run("show", null, { size, image: this.fillHoles(size) });
  }

  /** Lets the sources vote for their own depths, and returns the size of the outcome. */
  vote(mesh, camera, sources, image, setSky) {
    const drawn = this.ownDepths.splat(mesh, camera, sources.map(({ view }) => view));
    const prepare = (uniform) => {
      setSky(uniform);
      this.gl.uniform2iv(uniform("votedSize"), drawn);
      this.gl.uniform1i(uniform("sourceCount"), sources.length);
      this.gl.uniform1fv(uniform("votes"), sources.map(({ fade }) => fade));
    };
    this.run("vote", this.ownDepths.voted, { size: [camera.width, camera.height], drawn, image, prepare });
    return drawn;
  }

  mixture(camera, sources) {
    const { constants } = this;
    const shares = this.choice.shares(sources);
    const ranks = times(shares, 1 / Math.max(...shares));
    const small = (view) => thumbnail(this.renderer.images.get(view), constants.THUMBNAIL_SIDE);
    const thumbnails = sources.map(({ view }) => remembered(this.thumbnails, view, () => small(view)));
    const footprint = (sightings) =>
      sum(sightings.map((each) => (each.seen + 1e-9) * each.footprint)) / sum(sightings.map((each) => each.seen + 1e-9));
    const [followed, fullTrust] = this.blend.steady ? [this.choice.evenShares(sources), constants.FULL_TRUST_FADE] : [shares, 1];
    const favour = (s) => (ranks[s] + 1e-3) ** constants.FAVOUR;
    return {
      weights: sources.map(({ fade, sightings }, s) => (Math.max(fade, fullTrust) * favour(s)) / footprint(sightings) ** 2),
      fades: sources.map(({ fade }) => Math.min(fade / fullTrust, 1)),
      gains: exposureGains(sources, logExposures(sources, thumbnails, constants), followed, constants.FOLLOW_EXPOSURE),
      parallax: sum(sources.map(({ view }, s) => shares[s] * parallaxScale(camera, view))) / sum(shares),
    };
  }
}

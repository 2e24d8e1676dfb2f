// The twin of lfopt.lumigraph.own_depths: it splats the sources' own depths for the pass `vote` of soft-blend.glsl.

class OwnDepths {
  /** `size` is that of the largest picture. */
  constructor(renderer, header, size) {
    const { gl, data } = renderer;
    Object.assign(this, { renderer, gl, depths: new Map(), program: linkProgram(gl, header, "splat-vertex", "splat") });
    const corners = size.map((side) => side + 1);
    this.corners = renderer.newTexture(CORNER_UNIT, gl.R32UI, gl.NEAREST, [...corners, data.blend.sources]);
    this.target = renderer.newFramebuffer(corners);
    this.voted = renderer.newTexture(SCRATCH_UNIT, gl.RGBA32UI, gl.NEAREST, size);
  }

  /** A view's own inverse depths as a texture, and the camera that goes with it. */
  depthOf(view, mesh) {
    return remembered(this.depths, view, () => {
      const { renderer, gl } = this;
      const source = resized(view, view.own.width, view.own.height);
      const size = [source.width, source.height];
      const texture = renderer.newTexture(SCRATCH_UNIT, gl.R32UI, gl.NEAREST, size);
      const target = renderer.newFramebuffer(size);
      gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, texture, 0);
      renderer.drawDepth(mesh, source, false);
      gl.deleteRenderbuffer(gl.getFramebufferAttachmentParameter(gl.FRAMEBUFFER, gl.DEPTH_ATTACHMENT, gl.FRAMEBUFFER_ATTACHMENT_OBJECT_NAME));
      gl.deleteFramebuffer(target);
      return { source, texture };
    });
  }

  /** Fills a layer of `corners` from each view, and returns the size of the picture in which they vote. */
  splat(mesh, camera, views) {
    const { renderer, gl } = this;
    const scale = Math.min(1, renderer.data.ownFocal / focal(camera));
    const size = [camera.width, camera.height].map((side) => Math.max(1, Math.round(side * scale)));
    const [corners, toPixels] = [size.map((side) => side + 1), product(resized(camera, ...size).K, camera.R)];
    views.map((view) => this.depthOf(view, mesh)).forEach(({ source, texture }, layer) => {
      const uniform = renderer.use(this.program);
      gl.activeTexture(gl.TEXTURE0 + SCRATCH_UNIT);
      gl.bindTexture(gl.TEXTURE_2D, texture);
      gl.uniform1i(uniform("ownDepths"), SCRATCH_UNIT);
      gl.uniformMatrix3fv(uniform("matrix"), false, columnMajor(product(toPixels, product(transposed(source.R), inverted(source.K)))));
      gl.uniform3fv(uniform("epipole"), apply(toPixels, minus(source.centre, camera.centre)));
      gl.uniform2fv(uniform("cornerCount"), corners);
      gl.bindFramebuffer(gl.FRAMEBUFFER, this.target);
      gl.framebufferTextureLayer(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, this.corners, 0, layer);
      gl.viewport(0, 0, ...corners);
      gl.enable(gl.DEPTH_TEST);
      gl.clearBufferuiv(gl.COLOR, 0, [0, 0, 0, 0]);
      gl.clearBufferfv(gl.DEPTH, 0, [1]);
      gl.bindVertexArray(null);
      gl.drawArrays(gl.POINTS, 0, source.width * source.height);
    });
    return size;
  }
}

// The live viewer's controls. The section's data-state is "unavailable", "busy" or "ready".

const SURFACE_REACH = 1.2; // radians that a camera may turn round a mesh that was seen from one side
const WALK_AROUND_SWEEP = Math.PI; // radians for a drag across the whole picture
const LARGEST_CANVAS = 2048;
const KEY_DRAG = 0.04; // share of the picture
const WHEEL_OCTAVES = 0.002; // for each pixel scrolled
const OPAQUE_WIRE_EDGE = 10; // pixels; shorter edges fade, or they would hide the faces
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const section = document.getElementById("viewer");
const canvas = section.querySelector("canvas");
const controls = section.querySelector("form").elements;

class Viewer {
  constructor(data, newRenderer) {
    Object.assign(this, { data, renderer: newRenderer(), pending: false });
    canvas.addEventListener("webglcontextlost", (event) => event.preventDefault()); // asks to have it back
    canvas.addEventListener("webglcontextrestored", () => {
      this.renderer = newRenderer();
      this.redraw();
    });
    this.goHome();
    this.listenToControls();
    this.listenToCanvas();
    new ResizeObserver(() => this.redraw()).observe(canvas);
  }

  get reach() {
    const { reach } = this.data;
    return reach === null || controls.look.value === "colour" ? reach : SURFACE_REACH;
  }

  goHome() {
    const view = this.data.views[controls.view.value];
    this.orbit = new Orbit(view, this.data.up);
    controls.zoom.value = 0;
    controls.own.disabled = !view.photo;
    canvas.style.setProperty("--aspect", view.width / view.height);
    this.redraw();
  }

  /** Follows a drag by shares of the picture's width and height. */
  drag(x, y, pans) {
    const sweep = this.reach === null ? WALK_AROUND_SWEEP : 2 * this.reach;
    if (pans) this.orbit.pan = plus(this.orbit.pan, [x, y]);
    else this.orbit.turn(sweep * x, sweep * y);
    this.redraw();
  }

  listenToControls() {
    section.addEventListener("input", ({ target }) => {
      if (target === controls.view) this.goHome();
      if (target === controls.zoom) this.orbit.zoomTo(2 ** controls.zoom.value);
      document.getElementById("viewer-legend").hidden = controls.look.value !== "depth";
      this.redraw();
    });
    controls.home.addEventListener("click", () => this.goHome());
  }

  listenToCanvas() {
    let last;
    const placeOf = (event) => {
      const box = canvas.getBoundingClientRect();
      return [(event.clientX - box.left) / box.width - 0.5, (event.clientY - box.top) / box.height - 0.5];
    };
    canvas.addEventListener("pointerdown", (event) => {
      if (event.button !== 0 || !event.isPrimary) return;
      last = placeOf(event);
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!event.isPrimary || !canvas.hasPointerCapture(event.pointerId)) return;
      this.drag(...minus(placeOf(event), last), event.shiftKey);
      last = placeOf(event);
    });
    canvas.addEventListener("keydown", (event) => {
      if (!(event.key in ARROWS)) return;
      event.preventDefault();
      this.drag(...times(ARROWS[event.key], KEY_DRAG), event.shiftKey);
    });
    const zoomByWheel = (event) => {
      if (document.activeElement !== canvas && !event.ctrlKey) return; // until it is clicked, the page scrolls past
      event.preventDefault();
      controls.zoom.valueAsNumber -= WHEEL_OCTAVES * event.deltaY;
      this.orbit.zoomTo(2 ** controls.zoom.value, placeOf(event));
      this.redraw();
    };
    canvas.addEventListener("wheel", zoomByWheel, { passive: false });
  }

  redraw() {
    this.orbit.limit(this.reach);
    if (this.pending) return;
    this.pending = true;
    section.dataset.state = "busy";
    requestAnimationFrame(() => {
      this.pending = false;
      this.draw();
      section.dataset.state = "ready";
    });
  }

  /** Colours are blended at the photographs' size, as the library does; meshes are drawn at the screen's. */
  draw() {
    const { orbit, renderer } = this;
    const [stage, look] = [controls.proxy.value, controls.look.value];
    let { camera } = orbit;
    if (look !== "colour") {
      const wanted = Math.max(1, canvas.clientWidth * devicePixelRatio) / camera.width;
      const scale = Math.min(wanted, LARGEST_CANVAS / Math.max(camera.width, camera.height));
      camera = resized(camera, Math.ceil(camera.width * scale), Math.ceil(camera.height * scale));
    }
    const { width, height } = camera;
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });

    if (look === "colour") {
      const alone = renderer.images.size === 1;
      renderer.drawColour(stage, camera, controls.own.checked || alone ? null : orbit.view);
    } else {
      const edge = (faces) => orbit.zoom * Math.sqrt((2 * width * height) / faces);
      renderer.drawSurface(stage, camera, look, (faces) => clamp(edge(faces) / OPAQUE_WIRE_EDGE, 0.2, 0.85));
    }
  }
}

async function startViewer() {
  const gl = canvas.getContext("webgl2", { alpha: false, preserveDrawingBuffer: true }); // the latter for "Save image"
  if (!gl) return;
  section.dataset.state = "busy";
  const data = JSON.parse(document.getElementById("viewer-data").textContent);
  const meshes = Object.entries(data.meshes).map(async ([stage, mesh]) => [stage, await unpackMesh(mesh, data.positionStep)]);
  const images = data.views.filter((view) => view.photo).map(async (view) => [view, await unpackPhoto(view)]);
  for (const { own } of data.views) if (own) own.levels = await inflated(own.levels);
  const unpacked = [new Map(await Promise.all(meshes)), new Map(await Promise.all(images))];
  new Viewer(data, () => new Renderer(gl, data, ...unpacked));
}

startViewer().catch((error) => {
  section.dataset.state = "unavailable";
  document.getElementById("viewer-notice").textContent = `The live viewer could not start: ${error.message}`;
});

// The element <lfopt-viewer>. lfopt.d.ts says what it offers.
import { apply, inverted, times } from "./algebra.js";
import { focal, usefulDensity } from "./cameras.js";
import { checkedCamera, checkedNumbers } from "./checks.js";
import { Chrome, MODES } from "./chrome.js";
import { listenToGestures } from "./gestures.js";
import { closeLumigraph } from "./lumigraph.js";
import { Pacing } from "./pacing.js";
import { bytesOf, readModelFor, readScene } from "./scene.js";
import { Stage } from "./stage.js";
import { layoutOf, Steering } from "./steering.js";

const USUAL_MODES = "render texture mesh";
const USUAL_RAMP = [0.5, 2]; // inverse depths, in the scene's distance
const LOST = "The browser took the graphics device away. The picture returns when it is given back, or with the reset button.";
const TEXT_ATTRIBUTES = ["src", "alt", "modes", "navigation", "view", "proxy", "without", "depths"];

// A server that renders pages may import the module, and has no elements.
export class LumigraphViewer extends (globalThis.HTMLElement ?? Object) {
  static observedAttributes = [...TEXT_ATTRIBUTES, "mode", "free"];

  static {
    for (const name of TEXT_ATTRIBUTES) {
      Object.defineProperty(this.prototype, name, {
        get() {
          return this.getAttribute(name) ?? "";
        },
        set(value) {
          this.setAttribute(name, value);
        },
      });
    }
  }

  #chrome = new Chrome(this);
  #pacing = new Pacing((density) => this.#draw(density), () => this.#rest());
  #resizes = new ResizeObserver(() => this.#redraw());
  #scene = null;
  #layout = null;
  #steering = null;
  #stage = null;
  #loading = null; // the AbortController of the file on its way
  #progress = "";
  #failure = ""; // why nothing can be shown
  #warning = ""; // why not all can
  #unblendable = false;
  #steered = false;
  #resting = false;

  constructor() {
    super();
    const steer = (move) => (...by) => {
      if (!this.#steering || !Math.min(...this.#box)) return;
      this.#steering[move](...by, this.#box);
      this.#steered = true;
      this.#redraw(true);
    };
    listenToGestures(this.#chrome.surface, {
      ...{ turn: steer("turn"), pan: steer("pan"), zoom: steer("zoomBy") },
      reset: () => this.reset(),
      walks: () => this.#steering?.walks,
      nextMode: () => (this.mode = this.#offered[(this.#offered.indexOf(this.mode) + 1) % this.#offered.length] ?? this.mode),
    });
  }

  connectedCallback() {
    // What a page set before the module came would hide the accessors.
    for (const name of LumigraphViewer.observedAttributes.filter((each) => Object.hasOwn(this, each))) {
      const value = this[name];
      delete this[name];
      this[name] = value;
    }
    this.#resizes.observe(this);
    this.#redraw();
  }

  disconnectedCallback() {
    this.#resizes.disconnect();
    this.#closeStage();
  }

  attributeChangedCallback(name, old, value) {
    if (name === "src" && value !== old) this.load(value || null).catch(() => {}); // the element shows the message
    else if (["view", "navigation", "free"].includes(name)) this.reset();
    else this.#redraw();
  }

  get free() {
    return this.hasAttribute("free");
  }

  set free(value) {
    this.toggleAttribute("free", Boolean(value));
  }

  /** What is drawn: the mode that was asked for, or else the first that the file allows. */
  get mode() {
    const [asked, possible] = [this.getAttribute("mode"), this.#possible];
    return possible.includes(asked) ? asked : (this.#offered[0] ?? possible[0]);
  }

  set mode(value) {
    this.setAttribute("mode", value);
  }

  get state() {
    if (this.#failure || this.#stage?.lost) return "error";
    return this.#loading ? "loading" : !this.#scene ? "empty" : this.#resting ? "ready" : "busy";
  }

  get message() {
    return this.#loading ? "" : this.#message;
  }

  get walks() {
    return Boolean(this.#steering?.walks);
  }

  get views() {
    return (this.#scene?.views ?? []).map(({ name, photograph }) => ({ name, hasPhotograph: Boolean(photograph) }));
  }

  get camera() {
    if (!this.#scene) return null;
    const { K, R, centre, width, height } = this.#scene.fromDataSet.inverse.camera(this.#steering.cameraIn(this.#box));
    return { K, R, t: times(apply(R, centre), -1), width, height };
  }

  set camera(camera) {
    if (!this.#scene) throw new Error("The viewer has no scene yet. Set its camera after the event load.");
    let checked;
    try {
      checked = checkedCamera({ ...camera, centre: times(apply(inverted(camera.R), checkedNumbers(camera.t, "t", 3)), -1) });
    } catch {
      throw new TypeError("A camera needs K and a rotation R, each as three rows of three numbers, a vector t, a width and a height.");
    }
    this.#start(this.#scene.fromDataSet.camera(checked));
  }

  async load(source) {
    this.#loading?.abort();
    if (this.#scene) closeLumigraph(this.#scene);
    this.#stage?.clear();
    this.#scene = this.#steering = null;
    [this.#failure, this.#warning, this.#unblendable, this.#progress] = ["", "", false, "Loading…"];
    const loading = (this.#loading = source === null ? null : new AbortController());
    this.#redraw();
    if (!loading) return;
    const tell = (bytes) => {
      this.#progress = `Loading… ${(bytes / 1e6).toFixed(1)} MB`;
      this.#showState();
    };
    try {
      const scene = await readScene(await bytesOf(source, loading.signal, tell));
      if (loading.signal.aborted) return closeLumigraph(scene);
      [this.#layout, this.#scene, this.#warning, this.#loading] = [layoutOf(scene), scene, scene.warning ?? "", null];
    } catch (error) {
      if (loading.signal.aborted) return;
      this.#loading = null;
      this.#fail(error);
      throw error;
    }
    this.reset();
    this.dispatchEvent(new Event("load"));
  }

  async loadModel(source) {
    const scene = this.#scene;
    if (!scene) throw new Error("The viewer has no scene to add a model to.");
    scene.model = await readModelFor(scene, await bytesOf(source, null, () => {}));
    this.#stage?.clear();
    this.#redraw();
  }

  reset() {
    if (!this.#scene) return;
    if (this.#stage?.lost) this.#closeStage();
    this.#start(this.#scene.views.find(({ name }) => name === this.getAttribute("view")) ?? this.#scene.start);
  }

  #start(home) {
    const [{ navigation }, scene] = [this, this.#scene];
    const orbiting = this.#layout === "place" ? "round" : this.#layout;
    const layout = navigation === "walk" ? "place" : navigation === "orbit" ? orbiting : this.#layout;
    this.#steering = new Steering(scene, home, layout, this.free);
    this.#redraw();
  }

  get #box() {
    return [this.clientWidth, this.clientHeight];
  }

  get #possible() {
    const scene = this.#scene;
    const lacks = { render: !scene?.sources.length || this.#unblendable, texture: !scene?.model };
    return Object.keys(MODES).filter((mode) => !scene || !lacks[mode]);
  }

  get #offered() {
    const [asked, possible] = [(this.getAttribute("modes") ?? USUAL_MODES).split(/\s+/), this.#possible];
    return possible.filter((mode) => asked.includes(mode));
  }

  get #message() {
    return this.#failure || (this.#stage?.lost ? LOST : this.#warning);
  }

  #closeStage() {
    this.#stage?.close();
    this.#stage = null;
  }

  #fail(error) {
    this.#failure = error.message;
    this.#showState();
    this.dispatchEvent(new ErrorEvent("error", { error, message: error.message }));
  }

  #redraw(moving = false) {
    this.#resting = false;
    this.#showState();
    if (this.#scene) this.#pacing.request(moving);
  }

  #rest() {
    this.#resting = true;
    this.#showState();
  }

  #showState() {
    this.#chrome.show({
      modes: this.#offered,
      mode: this.mode,
      navigation: this.#steering && !this.#failure ? (this.walks ? "walk" : "orbit") : null,
      hinting: !this.#steered,
      label: this.alt || "A scene",
      message: this.#loading ? this.#progress : this.#message,
      background: this.#scene?.background,
    });
    if (this.getAttribute("state") === this.state) return;
    this.setAttribute("state", this.state);
    this.dispatchEvent(new Event("statechange"));
  }

  #draw(share) {
    if (!this.#scene || this.#failure || !this.isConnected || !Math.min(...this.#box)) return;
    const { mode } = this;
    try {
      if (!this.#stage) this.#chrome.surface.append((this.#stage = new Stage(() => this.#redraw())).canvas);
      if (!this.#stage.lost) this.#drawIn(mode, share);
    } catch (error) {
      if (this.#stage?.lost) return;
      if (!this.#stage || mode !== "render" || !this.#scene.model) return this.#fail(error);
      [this.#unblendable, this.#warning] = [true, `${error.message} This is the plain texture.`];
      this.#stage.clear();
      this.#redraw();
    }
  }

  #drawIn(mode, share) {
    const [scene, steering, stage] = [this.#scene, this.#steering, this.#stage];
    const [camera, mesh] = [steering.cameraIn(this.#box), scene.meshes.get(this.proxy) ?? scene.proxy];
    if (mode !== "render") {
      const ends = this.depths.split(/\s+/).map((depth) => 1 / (depth * scene.fromDataSet.scale));
      const ramp = ends.length === 2 && ends.every(Number.isFinite) ? ends : USUAL_RAMP;
      return stage.drawMesh(camera, share * devicePixelRatio, mode === "texture" ? scene.model : mesh, mode, ramp, steering.zoom);
    }
    // A picture that is zoomed in keeps its pixels, so that contours stay smooth.
    const useful = usefulDensity(camera, Math.max(...scene.sources.map(focal)) * Math.max(steering.zoom, 1));
    const others = scene.sources.filter(({ name }) => name !== this.getAttribute("without"));
    stage.blend(scene, camera, Math.min(useful, devicePixelRatio), share, mesh, others.length ? others : scene.sources);
  }
}

if (globalThis.customElements && !customElements.get("lfopt-viewer")) customElements.define("lfopt-viewer", LumigraphViewer);

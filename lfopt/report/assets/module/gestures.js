// Turns the mouse, fingers and keys into calls of `turn(drag)`, `pan(drag)`, `zoom(factor, about)`, `reset()` and
// `nextMode()`. Drags are in pixels, and `about` is counted from the element's middle.
import { minus, norm, plus, times } from "./algebra.js";

const KEY_DRAG = 0.04; // of the element's shorter side
const KEY_ZOOM = 1.15;
const WHEEL_OCTAVES = 0.002; // for each pixel scrolled
const PINCH_OCTAVES = 0.014; // the same where a touchpad's pinch comes as a wheel with the control key
const LARGEST_NOTCH = 0.4; // octaves
const LINE_PIXELS = 33; // for a wheel that counts in lines
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const WALKING_KEYS = { KeyA: [-1, 0], KeyD: [1, 0], KeyW: [0, -1], KeyS: [0, 1] }; // by place, whatever the layout

function placeOf(event, surface) {
  const { left, top, width, height } = surface.getBoundingClientRect();
  return [event.clientX - left - width / 2, event.clientY - top - height / 2];
}

function listenToPointers(surface, actions) {
  const places = new Map();
  surface.addEventListener("pointerdown", (event) => {
    places.set(event.pointerId, placeOf(event, surface));
    surface.setPointerCapture(event.pointerId);
  });
  surface.addEventListener("pointermove", (event) => {
    if (!places.has(event.pointerId)) return;
    const [from, to] = [places.get(event.pointerId), placeOf(event, surface)];
    places.set(event.pointerId, to);
    const pans = event.shiftKey || event.buttons > 1;
    if (places.size === 1) return actions[pans ? "pan" : "turn"](minus(to, from));
    if (places.size > 2) return;
    const other = [...places.values()].find((place) => place !== to);
    actions.pan(times(minus(to, from), 0.5));
    actions.zoom((norm(minus(to, other)) + 1e-3) / (norm(minus(from, other)) + 1e-3), times(plus(to, other), 0.5));
  });
  for (const end of ["pointerup", "pointercancel", "lostpointercapture"]) surface.addEventListener(end, (event) => places.delete(event.pointerId));
  surface.addEventListener("contextmenu", (event) => event.preventDefault());
  surface.addEventListener("dblclick", () => actions.reset());
}

function listenToWheel(surface, actions) {
  function zoom(event) {
    const { scrollHeight, clientHeight } = document.documentElement;
    const alone = scrollHeight <= clientHeight && window.parent === window;
    if (!alone && !event.ctrlKey && !surface.matches(":focus")) return; // until it is clicked, the page scrolls past
    event.preventDefault();
    const octaves = -event.deltaY * (event.deltaMode ? LINE_PIXELS : 1) * (event.ctrlKey ? PINCH_OCTAVES : WHEEL_OCTAVES);
    actions.zoom(2 ** (Math.sign(octaves) * Math.min(Math.abs(octaves), LARGEST_NOTCH)), placeOf(event, surface));
  }
  surface.addEventListener("wheel", zoom, { passive: false });
}

function listenToKeys(surface, actions) {
  surface.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    // An arrow pushes an object, but in a place it moves the one who looks.
    const length = (actions.walks() ? -KEY_DRAG : KEY_DRAG) * Math.min(surface.clientWidth, surface.clientHeight);
    const { key, code } = event;
    if (key in ARROWS) actions[event.shiftKey ? "pan" : "turn"](times(ARROWS[key], length));
    else if (code in WALKING_KEYS) actions.pan(times(WALKING_KEYS[code], length));
    else if (["+", "=", "-"].includes(key)) actions.zoom(key === "-" ? 1 / KEY_ZOOM : KEY_ZOOM, [0, 0]);
    else if (["0", "Home"].includes(key)) actions.reset();
    else if (key.toLowerCase() === "m") actions.nextMode();
    else return;
    event.preventDefault();
  });
}

export function listenToGestures(surface, actions) {
  for (const listen of [listenToPointers, listenToWheel, listenToKeys]) listen(surface, actions);
}

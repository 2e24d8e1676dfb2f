// What the element holds round its canvas: buttons, a hint and a message. All text is set as text.
import { STYLES } from "./library.js";

export const MODES = { render: "Render", texture: "Texture", mesh: "Mesh", wireframe: "Wireframe", depth: "Depth" };

const HINTS = {
  orbit: ["Drag to turn, scroll to zoom, shift-drag to pan", "One finger turns, two zoom and pan"],
  walk: ["Drag to look round, shift-drag or W A S D to walk", "One finger looks round, two zoom and walk"],
};
const ICONS = { reset: "M4 5v5h5M4.5 10a8 8 0 1 1 .3 5", expand: "M4 9V4h5M15 4h5v5M20 15v5h-5M9 20H4v-5" };

function made(tag, attributes, ...children) {
  const node = ["svg", "path"].includes(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function button(attributes, onclick, content) {
  return Object.assign(made("button", { type: "button", ...attributes }, content), { onclick });
}

function iconButton(name, label, onclick) {
  const icon = made("svg", { viewBox: "0 0 24 24", "aria-hidden": true }, made("path", { d: ICONS[name] }));
  return button({ class: `icon ${name}`, title: label, "aria-label": label }, onclick, icon);
}

export class Chrome {
  constructor(host) {
    const root = host.attachShadow({ mode: "open" });
    root.adoptedStyleSheets = [new CSSStyleSheet()]; // a page's security policy may forbid a <style>
    root.adoptedStyleSheets[0].replaceSync(STYLES);
    this.surface = made("div", { class: "surface", tabindex: 0, role: "application", "aria-roledescription": "3D view" });
    this.buttons = Object.entries(MODES).map(([mode, label]) => button({ value: mode }, () => (host.mode = mode), label));
    this.modes = made("div", { class: "modes", role: "group", "aria-label": "Show" }, ...this.buttons);
    const toggleScreen = () => (host.matches(":fullscreen") ? document.exitFullscreen() : host.requestFullscreen());
    const expand = Object.assign(iconButton("expand", "Full screen", toggleScreen), { hidden: !document.fullscreenEnabled });
    this.toolbar = made("div", { class: "toolbar", part: "toolbar" }, this.modes, iconButton("reset", "Reset the camera", () => host.reset()), expand);
    this.hint = made("p", { class: "hint", part: "hint" });
    this.message = made("p", { class: "message", part: "message", role: "status" });
    root.append(this.surface, this.hint, this.message, this.toolbar);
  }

  /** `modes` are those on offer, and `navigation` is null while there is nothing to steer. */
  show({ modes, mode, navigation, hinting, label, message, background }) {
    for (const each of this.buttons) {
      each.hidden = !modes.includes(each.value);
      each.setAttribute("aria-pressed", each.value === mode);
    }
    this.modes.hidden = modes.length < 2;
    this.toolbar.hidden = this.surface.hidden = !navigation;
    this.hint.hidden = !navigation || !hinting || Boolean(message);
    this.hint.textContent = navigation && HINTS[navigation][Number(matchMedia("(pointer: coarse)").matches)];
    if (this.message.textContent !== message) this.message.textContent = message; // or a screen reader would repeat it
    this.message.classList.toggle("alone", !navigation);
    this.surface.setAttribute("aria-label", `${label}. The arrow keys turn it, plus and minus zoom, and 0 goes back.`);
    this.surface.style.setProperty("--level", background >= 0 ? `rgb(${background} ${background} ${background})` : "transparent");
  }
}

// The before/after sliders, and the choice of the view that they show.

const KEY_STEPS = { ArrowLeft: -2, ArrowDown: -2, ArrowRight: 2, ArrowUp: 2, Home: -100, End: 100 };
const FINGER_SLOP = 8; // CSS pixels that a finger goes sideways before it counts as wiping

const sliders = [...document.querySelectorAll(".slider")];
// In percent. Each view has its own slider, and all share these, so the wipe stays when the view changes.
let places = [...(sliders[0]?.querySelectorAll(".divider") ?? [])].map((divider) => parseFloat(divider.style.left));

// A divider pushes the others along, so that any two pictures can meet.
function moveDivider(moved, percent) {
  const to = Math.min(100, Math.max(0, percent));
  places = places.map((place, i) => (i < moved ? Math.min(place, to) : i > moved ? Math.max(place, to) : to));
  for (const slider of sliders) {
    const panes = slider.querySelectorAll(".pane");
    slider.querySelectorAll(".divider").forEach((divider, i) => {
      divider.style.left = `${places[i]}%`;
      divider.setAttribute("aria-valuenow", Math.round(places[i]));
      panes[i + 1].style.setProperty("--from", `${places[i]}%`);
    });
  }
}

// Of dividers that lie together, this takes the one on the pointer's side, so that they can be parted again.
function nearestDivider(percent) {
  const gaps = places.map((place) => Math.abs(place - percent));
  const nearest = gaps.indexOf(Math.min(...gaps));
  return percent > places[nearest] ? places.lastIndexOf(places[nearest]) : nearest;
}

function setUpSlider(slider) {
  let drag = null;

  function percentAt(event) {
    const box = slider.getBoundingClientRect();
    return (100 * (event.clientX - box.left)) / box.width;
  }

  slider.addEventListener("pointerdown", (event) => {
    drag = null; // a second finger means to zoom
    if (event.button !== 0 || !event.isPrimary || event.target.closest(".cover")) return;
    // A finger may only mean to scroll, so it wipes once it goes sideways, or when it lifts from a tap.
    drag = { start: event, held: nearestDivider(percentAt(event)), wiping: event.pointerType === "mouse" };
    slider.setPointerCapture(event.pointerId);
    if (drag.wiping) moveDivider(drag.held, percentAt(event));
  });
  slider.addEventListener("pointermove", (event) => {
    if (!drag) return;
    const across = Math.abs(event.clientX - drag.start.clientX);
    drag.wiping ||= across > Math.max(FINGER_SLOP, Math.abs(event.clientY - drag.start.clientY));
    if (drag.wiping) moveDivider(drag.held, percentAt(event));
  });
  slider.addEventListener("pointerup", (event) => drag && moveDivider(drag.held, percentAt(event)));
  slider.addEventListener("lostpointercapture", () => (drag = null));
  slider.querySelectorAll(".divider").forEach((divider, i) =>
    divider.addEventListener("keydown", (event) => {
      if (!(event.key in KEY_STEPS)) return;
      event.preventDefault();
      moveDivider(i, places[i] + KEY_STEPS[event.key]);
    }),
  );
}

function showView(index) {
  for (const part of document.querySelectorAll("[data-view]")) part.hidden = part.dataset.view !== index;
  for (const button of document.querySelectorAll("[data-pick]")) {
    button.setAttribute("aria-pressed", button.dataset.pick === index);
  }
}

const renderings = new Map([...document.querySelectorAll(".pane img")].map((image) => [image, image.src]));

// All but the renderings are in the file once, further down the page. A photograph or a change covers all panes.
function showInSliders(look) {
  for (const slider of sliders) {
    const stills = document.querySelectorAll(`#differences [data-view="${slider.dataset.view}"] .${look}`);
    slider.querySelectorAll(".pane:not(.cover) img").forEach((image, i) => {
      image.src = look === "difference" ? stills[i].src : renderings.get(image);
    });
    const cover = slider.querySelector(".cover");
    cover.hidden = look === "rendering" || look === "difference";
    if (cover.hidden) continue;
    Object.assign(cover.querySelector("img"), { src: stills[0].src, alt: stills[0].alt });
    cover.querySelector("b").textContent = stills[0].alt;
  }
  for (const legend of document.querySelectorAll("[data-look]")) legend.hidden = legend.dataset.look !== look;
}

sliders.forEach(setUpSlider);
document.querySelector("#slider-look")?.addEventListener("input", ({ target }) => showInSliders(target.value));
for (const button of document.querySelectorAll("[data-pick]")) {
  button.addEventListener("click", () => showView(button.dataset.pick));
}

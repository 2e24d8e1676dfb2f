// The before/after sliders, and the choice of the view that they show.

const KEY_STEPS = { ArrowLeft: -2, ArrowDown: -2, ArrowRight: 2, ArrowUp: 2, Home: -100, End: 100 };

function setUpSlider(slider) {
  const panes = slider.querySelectorAll(".pane");
  const dividers = [...slider.querySelectorAll(".divider")];
  let places = dividers.map((divider) => Number(divider.getAttribute("aria-valuenow")));
  let held = 0;

  // A divider pushes the others along, so that any two pictures can meet.
  function move(moved, percent) {
    const to = Math.min(100, Math.max(0, percent));
    places = places.map((place, i) => (i < moved ? Math.min(place, to) : i > moved ? Math.max(place, to) : to));
    places.forEach((place, i) => {
      dividers[i].style.left = `${place}%`;
      dividers[i].setAttribute("aria-valuenow", Math.round(place));
      panes[i + 1].style.setProperty("--from", `${place}%`);
    });
  }

  function percentAt(event) {
    const box = slider.getBoundingClientRect();
    return (100 * (event.clientX - box.left)) / box.width;
  }

  slider.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    const percent = percentAt(event);
    const gaps = places.map((place) => Math.abs(place - percent));
    const nearest = gaps.indexOf(Math.min(...gaps));
    // Of dividers that lie together, take the one on the pointer's side, so that they can be parted again.
    held = percent > places[nearest] ? places.lastIndexOf(places[nearest]) : nearest;
    slider.setPointerCapture(event.pointerId);
    if (event.pointerType !== "touch") move(held, percent); // a finger may only mean to scroll
  });
  slider.addEventListener("pointermove", (event) => {
    if (slider.hasPointerCapture(event.pointerId)) move(held, percentAt(event));
  });
  dividers.forEach((divider, i) =>
    divider.addEventListener("keydown", (event) => {
      if (!(event.key in KEY_STEPS)) return;
      event.preventDefault();
      move(i, places[i] + KEY_STEPS[event.key]);
    }),
  );
}

function showView(index) {
  for (const part of document.querySelectorAll("[data-view]")) part.hidden = part.dataset.view !== index;
  for (const button of document.querySelectorAll("[data-pick]")) {
    button.setAttribute("aria-pressed", button.dataset.pick === index);
  }
}

// Each photograph is in the file once, among the differences.
function togglePhotographs({ currentTarget: button }) {
  const shown = button.getAttribute("aria-pressed") !== "true";
  button.setAttribute("aria-pressed", shown);
  for (const slider of document.querySelectorAll(".slider")) {
    const pane = slider.querySelector(".photograph");
    pane.querySelector("img").src ||= document.querySelector(`[data-view="${slider.dataset.view}"] .original`).src;
    pane.hidden = !shown;
  }
}

document.querySelectorAll(".slider").forEach(setUpSlider);
document.querySelector("#show-photograph")?.addEventListener("click", togglePhotographs);
for (const button of document.querySelectorAll("[data-pick]")) {
  button.addEventListener("click", () => showView(button.dataset.pick));
}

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

const renderings = new Map([...document.querySelectorAll(".pane img")].map((image) => [image, image.src]));

// Photographs and differences are in the file once, further down the page.
function showInSliders(look) {
  for (const slider of document.querySelectorAll(".slider")) {
    const stills = document.querySelector(`#differences [data-view="${slider.dataset.view}"]`);
    const differences = stills.querySelectorAll(".difference");
    slider.querySelectorAll(".pane:not(.photograph) img").forEach((image, i) => {
      image.src = look === "difference" ? differences[i].src : renderings.get(image);
    });
    const photograph = slider.querySelector(".photograph");
    photograph.querySelector("img").src ||= stills.querySelector(".original").src;
    photograph.hidden = look !== "photograph";
  }
}

document.querySelectorAll(".slider").forEach(setUpSlider);
document.querySelector("#slider-look")?.addEventListener("input", ({ target }) => showInSliders(target.value));
for (const button of document.querySelectorAll("[data-pick]")) {
  button.addEventListener("click", () => showView(button.dataset.pick));
}

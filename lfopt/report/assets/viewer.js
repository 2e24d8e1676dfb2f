// Gives a page's <lfopt-viewer> the files that the page holds, and ties the report's form to it.

const section = document.getElementById("viewer");
const viewer = section.querySelector("lfopt-viewer");
const form = section.querySelector("form");

/** The file that a script element holds in base 64, or null. */
function embedded(id) {
  const text = atob(document.getElementById(id)?.textContent ?? "");
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return text ? new Blob([bytes]) : null;
}

async function openModel(file) {
  const notice = Object.assign(document.getElementById("model-notice"), { hidden: true });
  try {
    await viewer.loadModel(file);
    viewer.mode = "texture";
  } catch (error) {
    Object.assign(notice, { hidden: false, textContent: error.message });
  }
}

function followForm({ target } = {}) {
  const { proxy, view, own, free } = form.elements;
  const name = JSON.parse(view.value);
  if (target === view || !target) viewer.view = name;
  if (target === free) viewer.free = free.checked;
  own.disabled = !viewer.views.some((each) => each.name === name && each.hasPhotograph);
  viewer.proxy = proxy.value;
  if (own.checked) viewer.removeAttribute("without");
  else viewer.without = name;
}

function listenForModels() {
  async function open(file) {
    if (!file) return;
    await openModel(file);
    section.scrollIntoView();
  }
  form.querySelector("[type=file]").addEventListener("change", ({ target }) => open(target.files[0]));
  document.addEventListener("dragover", (event) => event.preventDefault());
  document.addEventListener("drop", (event) => {
    event.preventDefault();
    open(event.dataTransfer.files[0]);
  });
}

async function start() {
  const model = embedded("model-data");
  if (model) Object.assign(section.querySelector("[download]"), { hidden: false, href: URL.createObjectURL(model) });
  await viewer.load(embedded("viewer-data") ?? model);
  if (!form) return;
  followForm();
  form.addEventListener("input", followForm);
  listenForModels();
  if (model) await openModel(model);
}

viewer.addEventListener("statechange", () => {
  section.dataset.state = viewer.state;
  if (form) document.getElementById("viewer-legend").hidden = viewer.mode !== "depth";
});
start().catch((error) => {
  if (viewer.state !== "error") throw error; // else the element shows the message
});

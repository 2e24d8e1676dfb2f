// Unpacks what lfopt.report.embedding packed.

async function inflated(text) {
  const characters = atob(text);
  const deflated = new Uint8Array(characters.length).map((_, i) => characters.charCodeAt(i));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** The reverse of packed_triples: a flat Int32Array. */
async function unpackTriples(text) {
  const planes = await inflated(text);
  const count = planes.length / 4;
  const values = new Int32Array(count);
  for (let i = 0; i < count; i++) {
    const folded = planes[i] | (planes[count + i] << 8) | (planes[2 * count + i] << 16) | (planes[3 * count + i] << 24);
    values[i] = ((folded >>> 1) ^ -(folded & 1)) + (i < 3 ? 0 : values[i - 3]);
  }
  return values;
}

async function unpackMesh(packed, positionStep) {
  const [steps, faces] = await Promise.all([packed.vertices, packed.faces].map(unpackTriples));
  return { positions: new Float32Array(steps).map((step) => step * positionStep), faces: new Uint32Array(faces.buffer) };
}

function loadImage(uri) {
  return new Promise((resolve, reject) => {
    const image = new Image();
    image.onload = () => resolve(image);
    image.onerror = () => reject(new Error("A photograph in this file is damaged."));
    image.src = uri;
  });
}

/** A view's photograph with its alpha, at its camera's size. */
async function unpackPhoto({ photo, width, height }) {
  const colour = await loadImage(photo.colour);
  if (!photo.alpha && colour.width === width && colour.height === height) return colour;
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(colour, 0, 0, width, height);
  if (photo.alpha) {
    context.globalCompositeOperation = "destination-in";
    context.drawImage(await loadImage(photo.alpha), 0, 0, width, height);
  }
  return canvas;
}

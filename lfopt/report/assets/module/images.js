// The photographs and the texture, as the browser decodes them.

/** A bitmap is decoded at once and stays so. Else the browser decodes the image when it is used, and may forget it. */
export async function loadImage(bytes, type, asBitmap) {
  const blob = new Blob([bytes], { type });
  const url = URL.createObjectURL(blob);
  try {
    if (asBitmap) return await createImageBitmap(blob, { premultiplyAlpha: "premultiply", colorSpaceConversion: "none" });
    return await new Promise((resolve, onerror) => Object.assign(new Image(), { onload: ({ target }) => resolve(target), onerror, src: url }));
  } catch {
    throw new Error("A picture in the file is damaged, or this browser cannot decode it.");
  } finally {
    URL.revokeObjectURL(url);
  }
}

/** A photograph's means over blocks, as ImageData. */
export function thumbnail(image, side) {
  const block = Math.max(1, Math.min(Math.floor(Math.max(image.width, image.height) / side), image.width, image.height));
  const [width, height] = [Math.floor(image.width / block), Math.floor(image.height / block)];
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = Object.assign(canvas.getContext("2d", { willReadFrequently: true }), { imageSmoothingQuality: "high" });
  context.drawImage(image, 0, 0, width, height);
  return context.getImageData(0, 0, width, height);
}

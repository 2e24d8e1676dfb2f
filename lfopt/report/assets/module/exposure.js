// The twin of lfopt.lumigraph.exposure, which explains it and supplies the constants. It runs for every frame.
import { clamp, minus, solved, sum } from "./algebra.js";

function bilinear({ width, height, data }, x, y) {
  [x, y] = [clamp(x * width - 0.5, 0, width - 1), clamp(y * height - 0.5, 0, height - 1)];
  const left = Math.floor(x), top = Math.floor(y), right = Math.ceil(x), bottom = Math.ceil(y);
  const along = (row, c) => data[4 * (row * width + left) + c] * (1 - x + left) + data[4 * (row * width + right) + c] * (x - left);
  return [0, 1, 2, 3].map((channel) => along(top, channel) * (1 - y + top) + along(bottom, channel) * (y - top));
}

function weightedMean(colours, weights) {
  const [mean, total] = [[0, 0, 0], sum(weights) + 1e-12];
  for (let s = 0; s < colours.length; s++) for (let c = 0; c < 3; c++) mean[c] += (colours[s][c] * weights[s]) / total;
  return mean;
}

export function logExposures(sources, thumbnails, { DARK, CLIPPED, OUTLIER, REWEIGHTINGS, PRIOR }) {
  const count = sources.length;
  const probes = Array.from(sources[0].seen, (_, p) => {
    const samples = sources.map(({ x, y }, s) => bilinear(thumbnails[s], x[p], y[p]));
    const trust = samples.map(([r, g, b, alpha], s) => {
      const usable = clamp((255 - Math.max(r, g, b)) / (255 - CLIPPED), 0, 1) * Math.min((r + g + b) / (3 * 64), 1);
      return sources[s].fade * sources[s].seen[p] * (alpha / 255) ** 8 * usable;
    });
    return { logs: samples.map((sample) => sample.map((level) => Math.log(level + DARK))), trust, weights: [...trust] };
  });
  let exposures;
  for (let round = 0; round < REWEIGHTINGS; round++) {
    const laplacian = sources.map(({ fade }, s) => sources.map((_, other) => (s === other ? PRIOR * fade : 0)));
    const pulls = sources.map(() => [0, 0, 0]);
    for (const { logs, weights } of probes) {
      const [mean, total] = [weightedMean(logs, weights), sum(weights) + 1e-12];
      for (let s = 0; s < count; s++) {
        for (let other = 0; other < count; other++) laplacian[s][other] += weights[s] * ((s === other) - weights[other] / total);
        for (let c = 0; c < 3; c++) pulls[s][c] += weights[s] * (logs[s][c] - mean[c]);
      }
    }
    exposures = solved(laplacian, pulls);
    for (const { logs, trust, weights } of probes) {
      const radiance = minus(weightedMean(logs, weights), weightedMean(exposures, weights));
      for (let s = 0; s < count; s++) {
        let misfit = 0;
        for (let c = 0; c < 3; c++) misfit += (logs[s][c] - exposures[s][c] - radiance[c]) ** 2;
        weights[s] = trust[s] / (1 + misfit / (3 * OUTLIER ** 2));
      }
    }
  }
  return exposures;
}

/** What brings each source to the view's exposure. */
export function exposureGains(sources, exposures, shares, follow) {
  const wanted = weightedMean(exposures, sources.map(({ fade }, s) => fade * (shares[s] / Math.max(...shares)) ** follow));
  return exposures.map((exposure) => minus(wanted, exposure).map(Math.exp));
}

// The twins of lfopt.lumigraph.source_choice and lfopt.lumigraph.exposure, which explain them and supply the constants.
// A source is {view, fade, sightings}, with one sighting {x, y, inverseDepth, seen, angle2, footprint} for each probe.

const sum = (values) => values.reduce((total, value) => total + value, 0);
const indices = (count) => Array.from({ length: count }, (_, i) => i);

class SourceChoice {
  constructor(constants, steady) {
    const { LEVELLING, ROUNDS, STEADY_LEVELLING, STEADY_ROUNDS } = constants;
    this.constants = constants;
    [this.levelling, this.rounds] = steady ? [STEADY_LEVELLING, STEADY_ROUNDS] : [LEVELLING, ROUNDS];
  }

  /** `depths` are the inverse depths at the lattice of probes. `occluderOf(view)` gives {width, height, values}. */
  choose(camera, depths, candidates, count, occluderOf) {
    const { RUNNERS_UP, PROBE_HIDDEN_BY } = this.constants;
    const probes = this.probes(camera, depths);
    const all = candidates.map((view) => ({ view, fade: 1, sightings: this.sightings(camera, probes, view) }));
    const sources = this.best(all, count + RUNNERS_UP);
    for (const { view, sightings } of occluderOf ? sources : []) {
      const [{ width, height, values }, scale] = [occluderOf(view), parallaxScale(camera, view) / PROBE_HIDDEN_BY];
      for (const each of sightings) {
        const at = Math.min(Math.floor(each.y * height), height - 1) * width + Math.min(Math.floor(each.x * width), width - 1);
        each.seen /= 1 + (Math.max(values[at] - each.inverseDepth, 0) * scale) ** 2;
      }
    }
    return this.best(sources, count);
  }

  /** With their rays in the world's frame. */
  probes({ K, R, width, height }, depths) {
    const { PROBES, EMPTY_PROBE } = this.constants;
    const [toRay, covered] = [product(transposed(R), inverted(K)), depths.filter((rho) => rho > 0)];
    const standIn = sum(covered) / (covered.length || 1);
    const place = (step, side) => Math.floor((step * (side - 1)) / (PROBES - 1)) + 0.5;
    return Array.from(depths, (rho, i) => {
      const ray = apply(toRay, [place(i % PROBES, width), place(Math.floor(i / PROBES), height), 1]);
      return { ray, length: norm(ray), rho: rho || standIn, weight: rho ? 1 : EMPTY_PROBE };
    });
  }

  sightings(camera, probes, view) {
    const [{ width, height }, toPixels, offset] = [view, product(view.K, view.R), minus(view.centre, camera.centre)];
    const [feather, zoom] = [this.constants.PROBE_FEATHER * Math.min(width, height), focal(camera) / focal(view)];
    return probes.map(({ ray, length, rho, weight }) => {
      const theirs = [ray[0] - offset[0] * rho, ray[1] - offset[1] * rho, ray[2] - offset[2] * rho];
      const [scale, theirLength] = [1 / Math.max(dot(toPixels[2], theirs), 1e-9), Math.sqrt(dot(theirs, theirs)) + 1e-9];
      const [x, y] = [dot(toPixels[0], theirs) * scale, dot(toPixels[1], theirs) * scale];
      const turn = theirs.map((value, i) => value / theirLength - ray[i] / length);
      return {
        x: clamp(x / width, 0, 1),
        y: clamp(y / height, 0, 1),
        inverseDepth: rho * scale,
        seen: weight * clamp(Math.min(x, width - x, y, height - y) / feather, 0, 1),
        angle2: dot(turn, turn),
        footprint: Math.max((theirLength / length) * zoom, 1),
      };
    });
  }

  shares(sources, leastAngle2 = 1e-16, rounds = 1) {
    const merits = sources.map(({ fade, sightings }) =>
      sightings.map(({ seen, angle2, footprint }) => (fade * seen) / (angle2 * footprint ** 2 + leastAngle2)),
    );
    const weights = merits[0].map((_, p) => sources.reduce((most, { sightings }) => Math.max(most, sightings[p].seen), 0));
    let shares = sources.map(() => 1);
    for (let round = 0; round < rounds; round++) {
      const parts = weights.map((weight, p) => weight / merits.reduce((total, row, s) => total + shares[s] * row[p], 1e-30));
      shares = shares.map((share, s) => (share * sum(parts.map((part, p) => part * merits[s][p]))) / (sum(weights) + 1e-30));
    }
    return shares.map((share) => share + 1e-30);
  }

  squaredAngles(sources) {
    return sources.map(({ sightings }) => sum(sightings.map((each) => each.angle2)) / sightings.length).sort((a, b) => a - b);
  }

  evenShares(sources) {
    return this.shares(sources, this.constants.EVENING * this.squaredAngles(sources)[0] + 1e-16);
  }

  best(sources, count) {
    if (sources.length <= count) return sources;
    const shares = this.shares(sources, this.levelling * this.squaredAngles(sources)[1] + 1e-16, this.rounds);
    const order = indices(sources.length).sort((a, b) => shares[b] - shares[a]);
    const lead = (s) => shares[s] / shares[order[count]] - 1 + 1e-6;
    const whole = Math.min(this.constants.FADE, lead(order[0]));
    return order.slice(0, count).map((s) => ({ ...sources[s], fade: sources[s].fade * Math.min(lead(s) / whole, 1) }));
  }
}

/** A photograph's means over blocks, as ImageData. */
function thumbnail(image, side) {
  const block = Math.max(1, Math.min(Math.floor(Math.max(image.width, image.height) / side), image.width, image.height));
  const [width, height] = [Math.floor(image.width / block), Math.floor(image.height / block)];
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = Object.assign(canvas.getContext("2d", { willReadFrequently: true }), { imageSmoothingQuality: "high" });
  context.drawImage(image, 0, 0, width, height);
  return context.getImageData(0, 0, width, height);
}

function bilinear({ width, height, data }, { x, y }) {
  [x, y] = [clamp(x * width - 0.5, 0, width - 1), clamp(y * height - 0.5, 0, height - 1)];
  const [left, top, right, bottom] = [Math.floor(x), Math.floor(y), Math.ceil(x), Math.ceil(y)];
  const along = (row, c) => data[4 * (row * width + left) + c] * (1 - x + left) + data[4 * (row * width + right) + c] * (x - left);
  return [0, 1, 2, 3].map((channel) => along(top, channel) * (1 - y + top) + along(bottom, channel) * (y - top));
}

/** Gauss-Jordan elimination of a positive definite matrix, for several right-hand sides. */
function solved(matrix, sides) {
  let rows = matrix.map((row, i) => [...row, ...sides[i]]);
  for (const i of indices(rows.length)) {
    const pivot = times(rows[i], 1 / rows[i][i]);
    rows = rows.map((row, j) => (i === j ? pivot : minus(row, times(pivot, row[i]))));
  }
  return rows.map((row) => row.slice(matrix.length));
}

const weightedSum = (vectors, weights) => vectors.reduce((total, each, i) => plus(total, times(each, weights[i])), [0, 0, 0]);

function logExposures(sources, thumbnails, { DARK, CLIPPED, OUTLIER, REWEIGHTINGS, PRIOR }) {
  const probes = sources[0].sightings.map((_, p) => {
    const samples = sources.map(({ sightings }, s) => bilinear(thumbnails[s], sightings[p]));
    const trust = samples.map(([r, g, b, alpha], s) => {
      const usable = clamp((255 - Math.max(r, g, b)) / (255 - CLIPPED), 0, 1) * Math.min((r + g + b) / (3 * 64), 1);
      return sources[s].fade * sources[s].sightings[p].seen * (alpha / 255) ** 8 * usable;
    });
    return { logs: samples.map((sample) => sample.slice(0, 3).map((level) => Math.log(level + DARK))), trust, weights: trust };
  });
  let exposures;
  for (let round = 0; round < REWEIGHTINGS; round++) {
    const laplacian = sources.map(({ fade }, s) => sources.map((_, other) => (s === other ? PRIOR * fade : 0)));
    const pulls = sources.map(() => [0, 0, 0]);
    for (const probe of probes) {
      probe.parts = times(probe.weights, 1 / (sum(probe.weights) + 1e-12));
      const mean = weightedSum(probe.logs, probe.parts);
      probe.excess = probe.logs.map((log) => minus(log, mean));
      probe.weights.forEach((weight, s) => {
        probe.parts.forEach((part, other) => (laplacian[s][other] += weight * ((s === other) - part)));
        pulls[s] = plus(pulls[s], times(probe.excess[s], weight));
      });
    }
    exposures = solved(laplacian, pulls);
    for (const probe of probes) {
      const mean = weightedSum(exposures, probe.parts);
      const misfits = probe.excess.map((excess, s) => plus(minus(excess, exposures[s]), mean));
      probe.weights = probe.trust.map((trust, s) => trust / (1 + dot(misfits[s], misfits[s]) / (3 * OUTLIER ** 2)));
    }
  }
  return exposures;
}

/** What brings each source to the view's exposure. */
function exposureGains(sources, exposures, shares, follow) {
  const weights = sources.map(({ fade }, s) => fade * (shares[s] / Math.max(...shares)) ** follow);
  const wanted = times(weightedSum(exposures, weights), 1 / sum(weights));
  return exposures.map((exposure) => minus(wanted, exposure).map(Math.exp));
}

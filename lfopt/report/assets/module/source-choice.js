// The twin of lfopt.lumigraph.source_choice, which explains it and supplies the constants. It runs for every frame.
// A source is {view, fade} and the arrays x, y, inverseDepth, seen, angle2 and footprint, with a number for each probe.
import { apply, clamp, indices, inverted, minus, norm, product, sum, transposed } from "./algebra.js";
import { focal, hidingScale } from "./cameras.js";

export class SourceChoice {
  constructor(constants, steady) {
    const { LEVELLING, ROUNDS, STEADY_LEVELLING, STEADY_ROUNDS } = constants;
    this.constants = constants;
    [this.levelling, this.rounds] = steady ? [STEADY_LEVELLING, STEADY_ROUNDS] : [LEVELLING, ROUNDS];
  }

  /** `depths` are the inverse depths at the lattice of probes. `occluderOf(view)` gives {width, height, values}. */
  choose(camera, depths, candidates, count, occluderOf) {
    const { RUNNERS_UP, PROBE_HIDDEN_BY } = this.constants;
    const probes = this.probes(camera, depths);
    const sources = this.best(candidates.map((view) => this.sighted(camera, probes, view)), count + RUNNERS_UP);
    for (const { view, x, y, inverseDepth, seen } of occluderOf ? sources : []) {
      const [{ width, height, values }, scale] = [occluderOf(view), hidingScale(camera, view) / PROBE_HIDDEN_BY];
      for (let p = 0; p < seen.length; p++) {
        const at = Math.min(Math.floor(y[p] * height), height - 1) * width + Math.min(Math.floor(x[p] * width), width - 1);
        seen[p] /= 1 + (Math.max(values[at] - inverseDepth[p], 0) * scale) ** 2;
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

  /** A view as a source. */
  sighted(camera, probes, view) {
    const [{ width, height }, [toX, toY, toZ], offset] = [view, product(view.K, view.R), minus(view.centre, camera.centre)];
    const [feather, zoom] = [this.constants.PROBE_FEATHER * Math.min(width, height), focal(camera) / focal(view)];
    const [x, y, inverseDepth, seen, angle2, footprint] = indices(6).map(() => new Float64Array(probes.length));
    for (let p = 0; p < probes.length; p++) {
      const { ray, length, rho, weight } = probes[p];
      const a = ray[0] - offset[0] * rho, b = ray[1] - offset[1] * rho, c = ray[2] - offset[2] * rho; // the view's ray
      const scale = 1 / Math.max(toZ[0] * a + toZ[1] * b + toZ[2] * c, 1e-9), theirs = Math.sqrt(a * a + b * b + c * c) + 1e-9;
      const u = (toX[0] * a + toX[1] * b + toX[2] * c) * scale, v = (toY[0] * a + toY[1] * b + toY[2] * c) * scale;
      x[p] = clamp(u / width, 0, 1);
      y[p] = clamp(v / height, 0, 1);
      inverseDepth[p] = rho * scale;
      seen[p] = weight * clamp(Math.min(u, width - u, v, height - v) / feather, 0, 1);
      angle2[p] = (a / theirs - ray[0] / length) ** 2 + (b / theirs - ray[1] / length) ** 2 + (c / theirs - ray[2] / length) ** 2;
      footprint[p] = (theirs / length) * zoom;
    }
    return { view, fade: 1, x, y, inverseDepth, seen, angle2, footprint };
  }

  shares(sources, leastAngle2 = 1e-16, rounds = 1) {
    const count = sources[0].seen.length;
    const weights = new Float64Array(count);
    const merits = sources.map(({ fade, seen, angle2, footprint }) => {
      const row = new Float64Array(count);
      for (let p = 0; p < count; p++) {
        row[p] = (fade * seen[p]) / (angle2[p] * Math.max(footprint[p], 1) ** 2 + leastAngle2);
        weights[p] = Math.max(weights[p], seen[p]);
      }
      return row;
    });
    const whole = sum(weights) + 1e-30;
    let shares = sources.map(() => 1);
    for (let round = 0; round < rounds; round++) {
      const totals = new Float64Array(count).fill(1e-30);
      merits.forEach((row, s) => {
        for (let p = 0; p < count; p++) totals[p] += shares[s] * row[p];
      });
      const parts = weights.map((weight, p) => weight / totals[p]);
      shares = merits.map((row, s) => {
        let earned = 0;
        for (let p = 0; p < count; p++) earned += parts[p] * row[p];
        return (shares[s] * earned) / whole;
      });
    }
    return shares.map((share) => share + 1e-30);
  }

  squaredAngles(sources) {
    return sources.map(({ angle2 }) => sum(angle2) / angle2.length).sort((a, b) => a - b);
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

// Where a camera may stand: in tubes round the lines that join neighbouring photographs. A tube narrows where the mesh
// comes near, and no line passes through the mesh, so the camera never does.
import { clamp, median, minus, nearestOnSegment, norm, plus, times } from "./algebra.js";
import { proximityOf } from "./proximity.js";

const FREE_SHARE = 0.7; // of the way from a line to the mesh
const SPACING_SHARE = 0.75; // of the photographs' spacing; tubes as wide as this leave no gap in a square lattice
const WIDEST_TUBE = 0.4; // of the scene's distance
const TRIED_TUBES = 4; // the nearest; a farther one that is wider seldom holds the point

/** The relative neighbourhood graph: two places are joined unless a third is nearer to both. It closes a ring, but no arc. */
function neighbourLines(places) {
  const gaps = places.map((a) => Float64Array.from(places, (b) => Math.hypot(a[0] - b[0], a[1] - b[1], a[2] - b[2])));
  return gaps.flatMap((fromA, a) => {
    const order = [...fromA.keys()].sort((b, c) => fromA[b] - fromA[c]);
    const joined = (b) => b > a && !order.some((c) => Math.max(fromA[c], gaps[b][c]) < fromA[b]);
    return order.filter(joined).map((b) => ({ ends: [places[a], places[b]], length: fromA[b] }));
  });
}

export class Reach {
  constructor(places, mesh, leastRadius) {
    const lines = neighbourLines(places).filter(({ length }) => length > 0);
    const spacing = median(lines.map(({ length }) => length)) ?? 0;
    this.radius = clamp(SPACING_SHARE * spacing, leastRadius, Math.max(leastRadius, WIDEST_TUBE));
    this.lines = [...lines, ...places.map((place) => ({ ends: [place, place], open: true }))];
    this.proximity = proximityOf(mesh);
  }

  /** `point` itself if it is within reach, or else the nearest that is. */
  held(point) {
    const nearby = this.lines.map((line) => {
      const foot = nearestOnSegment(point, ...line.ends);
      return { line, foot, gap: norm(minus(point, foot)) };
    });
    let [best, least, tried] = [point, Infinity, 0];
    for (const { line, foot, gap } of nearby.sort((a, b) => a.gap - b.gap)) {
      if (!(line.open ??= !this.proximity.crosses(...line.ends))) continue;
      const room = FREE_SHARE * this.proximity.distance(foot, this.radius / FREE_SHARE);
      if (gap <= room) return point;
      if (gap - room < least) [best, least] = [plus(foot, times(minus(point, foot), room / gap)), gap - room];
      if (++tried === TRIED_TUBES) break;
    }
    return best;
  }
}

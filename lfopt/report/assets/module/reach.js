// Where a camera may stand: in tubes round the lines that join neighbouring photographs. No line passes through the mesh.
import { clamp, dot, median, minus, nearestOnSegment, norm, plus, times } from "./algebra.js";
import { proximityOf } from "./proximity.js";

const FREE_SHARE = 0.7; // of the way from a line to the mesh
const HEAD_SHARE = 0.3; // of that way, by which one who walks may be higher or lower than the line
const SPACING_SHARE = 0.75; // of the photographs' spacing; tubes as wide as this leave no gap in a square lattice
const JOINED_AMONG_WALLS = 5; // nearest places
const TRIED_TUBES = 4; // the nearest; a farther one that is wider seldom holds the point

/**
 * The relative neighbourhood graph: two places are joined unless a third is nearer to both. It closes a ring, but no arc.
 * Each is also joined to its `nearest` few, for that third may lie behind a wall.
 */
function neighbourLines(places, nearest) {
  const gaps = places.map((a) => Float64Array.from(places, (b) => Math.hypot(a[0] - b[0], a[1] - b[1], a[2] - b[2])));
  return gaps.flatMap((fromA, a) => {
    const order = [...fromA.keys()].sort((b, c) => fromA[b] - fromA[c]);
    const joined = (b, rank) => rank <= nearest || (b > a && !order.some((c) => Math.max(fromA[c], gaps[b][c]) < fromA[b]));
    return order.filter(joined).map((b) => ({ ends: [places[a], places[b]], length: fromA[b] }));
  });
}

export class Reach {
  /** `radii` are the least and the most for the tubes. */
  constructor(places, mesh, radii, amongWalls) {
    const lines = neighbourLines(places, amongWalls ? JOINED_AMONG_WALLS : 0).filter(({ length }) => length > 0);
    const spacing = median(lines.map(({ length }) => length)) ?? 0;
    this.radius = clamp(SPACING_SHARE * spacing, ...radii);
    this.lines = [...lines, ...places.map((place) => ({ ends: [place, place], open: true }))];
    this.proximity = proximityOf(mesh);
  }

  /** For each line from the nearest on, its nearest point to `point`, and the gap between them. */
  *feet(point) {
    const nearby = this.lines.map((line) => {
      const foot = nearestOnSegment(point, ...line.ends);
      return { line, foot, gap: norm(minus(point, foot)) };
    });
    for (const each of nearby.sort((a, b) => a.gap - b.gap)) {
      if ((each.line.open ??= !this.proximity.crosses(...each.line.ends))) yield each;
    }
  }

  /** `point` itself if it is within reach, or else the nearest that is. A tube narrows where the mesh comes near. */
  held(point) {
    let [best, least, tried] = [point, Infinity, 0];
    for (const { foot, gap } of this.feet(point)) {
      const room = FREE_SHARE * this.proximity.distance(foot, this.radius / FREE_SHARE);
      if (gap <= room) return point;
      if (gap - room < least) [best, least] = [plus(foot, times(minus(point, foot), room / gap)), gap - room];
      if (++tried === TRIED_TUBES) break;
    }
    return best;
  }

  /**
   * Where a level step towards `point` ends, or null if the mesh is in its way. The ground is always near, so here the
   * tubes keep their width, and the camera follows their height.
   */
  stepped(from, point, up) {
    const [{ proximity, radius }, [{ foot }]] = [this, this.feet(point)];
    const [clearance, offset] = [proximity.distance(foot, radius), minus(point, foot)];
    const height = dot(offset, up), level = minus(offset, times(up, height));
    const raised = plus(foot, times(up, clamp(height, -HEAD_SHARE * clearance, HEAD_SHARE * clearance)));
    const to = plus(raised, times(level, Math.min(1, radius / norm(level))));
    const least = Math.min((1 - FREE_SHARE) * clearance, proximity.distance(from, radius));
    return proximity.distance(to, radius) < least || proximity.crosses(from, to) ? null : to;
  }
}

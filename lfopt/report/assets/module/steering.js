// The viewer's one camera. It starts as a view's, and orbits a pivot or else looks round and walks.
// Drags come in pixels of the element, whose size is `box`.
import { across, apply, clamp, cross, dot, indices, minus, norm, plus, product, radians, rotated, times, unit } from "./algebra.js";
import { focal, pointAhead, sizeOf } from "./cameras.js";
import { proximityOf } from "./proximity.js";
import { Reach } from "./reach.js";

const AGREEING_AXES = 0.9; // the length of the mean optical axis; cameras along an arc of 90° have this
const LONG_WALK = 1.5; // of the scene's distance; cameras that face one way and lie farther apart went along something
const HUB_SIGHTS = 9; // views whose line of sight to the hub is tested
const PAST_HUB = 1.3; // times the way to the hub, within which such a line meets the subject
const RADII = { round: [0.25, 0.4], facing: [0.05, 0.4], place: [0.1, 0.12] }; // of a Reach's tubes, in the scene's distance
const STEEPEST = radians(85);
const TILT_MARGIN = radians(15); // beyond the photographs' elevations
const HEADING_MARGIN = radians(60); // from the nearest photograph's heading, in a place
const LONGEST_STEP = 0.02; // radians or distances; a longer move is cut up, so that it cannot jump a wall or a gap
const FULL_SWEEP = 2.5; // radians of orbit for a drag across the element's shorter side
const WALK_SWEEP = 0.6; // distances walked for such a drag
const SWERVES = [0, 35, -35, 70, -70].map(radians); // tried in turn, so that a walk slides along a wall
const NEAREST_SIGHT = 0.3; // of the scene's distance; a walk stops this far before what it faces, which would only blur
const [LEAST_ZOOM, MOST_ZOOM] = [0.5, 16];
const MOST_CROP = 1.25; // a scene that fills its pictures is enlarged by up to this to fill the element

const extent = (views) => Math.max(...[0, 1, 2].map((axis) => Math.max(...views.map(({ centre }) => centre[axis])) - Math.min(...views.map(({ centre }) => centre[axis]))));

/** "round" if the cameras stand round something, "facing" if they face it from one side, and else "place". */
export function layoutOf({ views, hub, proxy, blend }) {
  if (!views.length || (hub && !blend.fill)) return "round";
  if (hub) {
    // Cameras that look across a yard also have a hub, but nothing stands there.
    const sampled = indices(HUB_SIGHTS).map((i) => views[Math.floor((i * views.length) / HUB_SIGHTS)].centre);
    const blocked = sampled.filter((centre) => proximityOf(proxy).crosses(centre, plus(centre, times(minus(hub, centre), PAST_HUB))));
    return 3 * blocked.length >= HUB_SIGHTS ? "round" : "place";
  }
  const agreement = norm(views.reduce((total, { R }) => plus(total, R[2]), [0, 0, 0])) / views.length;
  return !blend.fill || (agreement > AGREEING_AXES && extent(views) < LONG_WALK) ? "facing" : "place";
}

export class Steering {
  #reach;

  /** A `free` camera may leave the photographs behind. */
  constructor(scene, home, layout, free) {
    const [walks, pivot, { up }] = [layout === "place", scene.hub ?? pointAhead(home), scene];
    Object.assign(this, { scene, home, layout, walks, pivot, free: free || !scene.views.length });
    Object.assign(this, { centre: home.centre, yaw: 0, pitch: 0, zoom: 1, aim: times(sizeOf(home), 0.5) });

    const sightOf = (view) => unit(walks ? view.R[2] : plus(minus(pivot, view.centre), times(view.R[2], 1e-9)));
    this.sight = sightOf(home);
    // The picture's own down breaks the tie for a camera that looks along the vertical.
    this.side = unit(cross(minus(this.sight, times(home.R[1], 1e-3 * Math.sign(-dot(this.sight, up)))), up));
    this.headings = [home, ...scene.views].map((view) => unit(plus(across(view.R[2], up), times(view.R[1], -1e-6))));

    const elevations = [home, ...scene.views].map((view) => this.elevationOf(sightOf(view)));
    let [low, high] = [Math.min(...elevations) - TILT_MARGIN, Math.max(...elevations) + TILT_MARGIN];
    if (!scene.views.length) [low, high] = [-STEEPEST, Math.max(high, TILT_MARGIN)];
    if (free) [low, high] = [-STEEPEST, STEEPEST];
    this.pitches = [Math.min(Math.max(low, -STEEPEST) - elevations[0], 0), Math.max(Math.min(high, STEEPEST) - elevations[0], 0)];
  }

  elevationOf(direction) {
    return Math.asin(clamp(dot(direction, this.scene.up), -1, 1));
  }

  turned(vector, yaw = this.yaw) {
    return rotated(rotated(vector, this.side, this.pitch), this.scene.up, yaw);
  }

  /** The element's pixels to one of the home picture's. */
  scaleIn([width, height]) {
    const ratios = [width / this.home.width, height / this.home.height];
    return this.zoom * Math.min(Math.max(...ratios), Math.min(...ratios) * (this.scene.blend?.fill ? MOST_CROP : 1));
  }

  cameraIn(box) {
    const [scale, [width, height]] = [this.scaleIn(box), box];
    const framing = [[scale, 0, width / 2 - scale * this.aim[0]], [0, scale, height / 2 - scale * this.aim[1]], [0, 0, 1]];
    return { K: product(framing, this.home.K), R: this.home.R.map((axis) => this.turned(axis)), centre: this.centre, width, height };
  }

  /** A drag's parts along the horizon and down from it, since the picture may lie on its side. */
  levelled([x, y]) {
    const [sideX, sideY] = unit(apply(this.home.R, this.side).slice(0, 2));
    return [x * sideX + y * sideY, y * sideX - x * sideY];
  }

  /** The scene follows the pointer. */
  turn(drag, box) {
    if (this.walks) return this.inSteps(times(this.levelled(drag), 1 / (this.scaleIn(box) * focal(this.home))), this.look);
    const sweep = this.layout === "facing" && !this.free ? clamp(extent(this.scene.views) + 4 * RADII.facing[0], 0, FULL_SWEEP) : FULL_SWEEP;
    this.inSteps(times(this.levelled(drag), -sweep / Math.min(...box) / Math.sqrt(Math.max(this.zoom, 1))), this.orbit);
  }

  /** Slides the picture, or in a place walks as if the ground were pulled. */
  pan(drag, box) {
    if (this.walks) this.inSteps(times(this.levelled(drag), WALK_SWEEP / Math.min(...box)), this.walk);
    else this.aimAt(minus(this.aim, times(drag, 1 / this.scaleIn(box))));
  }

  /** With the lens, so that the camera stays where it may. The pixel `about`, from the element's middle, stays put. */
  zoomBy(factor, about, box) {
    const before = this.scaleIn(box);
    this.zoom = clamp(this.zoom * factor, LEAST_ZOOM, MOST_ZOOM);
    const shift = times(about, 1 / before - 1 / this.scaleIn(box));
    if (this.walks) this.inSteps(times(this.levelled(shift), -1 / focal(this.home)), this.look);
    else this.aimAt(plus(this.aim, shift));
  }

  aimAt(pixel) {
    this.aim = sizeOf(this.home).map((side, i) => clamp(pixel[i], 0, side));
  }

  inSteps(move, step) {
    const count = Math.ceil(norm(move) / LONGEST_STEP);
    for (let i = 0; i < count; i++) step.call(this, ...times(move, 1 / count));
  }

  look(yaw, pitch) {
    const heading = rotated(cross(this.scene.up, this.side), this.scene.up, this.yaw + yaw);
    if (this.free || this.headings.some((other) => dot(other, heading) > Math.cos(HEADING_MARGIN))) this.yaw += yaw;
    this.pitch = clamp(this.pitch + pitch, ...this.pitches);
  }

  walk(left, ahead) {
    const { centre, scene: { up, proxy } } = this;
    const [forward, right] = [cross(up, this.side), this.side].map((axis) => rotated(axis, up, this.yaw));
    const faced = !this.free && ahead > 0 && proximityOf(proxy).crosses(centre, plus(centre, times(forward, NEAREST_SIGHT)));
    const step = minus(times(forward, faced ? 0 : ahead), times(right, left));
    if (this.free) return void (this.centre = plus(centre, step));
    for (const swerve of norm(step) ? SWERVES : []) {
      const reached = this.reach.stepped(centre, plus(centre, times(rotated(step, up, swerve), Math.cos(swerve))), up);
      if (reached) return void (this.centre = reached);
    }
  }

  orbit(yaw, pitch) {
    const { pivot, side, sight, scene } = this;
    let radius = norm(minus(pivot, this.centre));
    const placed = () => minus(pivot, times(this.turned(sight), radius));
    [this.yaw, this.pitch] = [this.yaw + yaw, clamp(this.pitch + pitch, ...this.pitches)];
    const wanted = placed();
    this.centre = this.free ? wanted : this.reach.held(wanted);
    if (this.centre === wanted) return;

    // The camera was held back, so it turns to the pivot again.
    const offset = minus(pivot, this.centre);
    this.yaw = Math.atan2(-dot(offset, side), dot(offset, cross(scene.up, side)));
    this.pitch = clamp(this.elevationOf(unit(offset)) - this.elevationOf(sight), ...this.pitches);
    if (scene.blend.fill) radius = norm(offset);
    this.centre = placed();
  }

  /** It is made with the first move. */
  get reach() {
    const { scene, home, pivot, layout } = this;
    // In empty space only the direction counts, so the photographs are taken to stand as far away as the camera.
    const placeOf = ({ centre }) => (scene.blend.fill || this.walks ? centre : plus(pivot, times(unit(minus(centre, pivot)), norm(minus(home.centre, pivot)))));
    return (this.#reach ??= new Reach([home, ...scene.views].map(placeOf), scene.proxy, RADII[layout], this.walks));
  }
}

// Draws once a frame at most. While frames follow each other slowly they get fewer pixels, and a full one ends the series.

const SLOW_FRAME = 55; // milliseconds
const QUICK_FRAME = 36; // a little over a frame at 30 Hz, to which a phone that saves power is held
const PAUSE = 150; // milliseconds without a request, after which the full picture is drawn
const COARSEST = 4; // halvings of the number of pixels

export class Pacing {
  /** `draw(density)` is given a share of the pixels along each side. `onRest` follows a full picture. */
  constructor(draw, onRest) {
    Object.assign(this, { draw, onRest, halvings: 0, wanted: false, running: false, moving: false, timer: 0 });
  }

  /** Only a camera that is `moving` may be drawn coarsely. */
  request(moving) {
    clearTimeout(this.timer);
    Object.assign(this, { wanted: true, moving });
    if (this.running) return;
    this.running = true;
    requestAnimationFrame((now) => this.frame(now, null));
  }

  /** `last` is when the frame before began, if the camera moved in it. */
  frame(now, last) {
    if (last !== null && now - last > SLOW_FRAME) this.halvings = Math.min(this.halvings + 1, COARSEST);
    const { wanted, moving } = this;
    if (wanted) {
      this.wanted = false;
      this.coarse = moving && this.halvings > 0;
      this.draw(this.coarse ? Math.SQRT1_2 ** this.halvings : 1);
      return requestAnimationFrame((next) => this.frame(next, moving ? now : null));
    }
    this.running = false;
    if (!this.coarse) return this.onRest();
    if (now - last < QUICK_FRAME) this.halvings--;
    this.timer = setTimeout(() => this.request(false), PAUSE);
  }
}

/**
 * The floor of a hop is what its two clocks read for a packet that met no queue: the link's own delay, and the
 * difference between the clocks. Times are in milliseconds and delays in nanoseconds, so a slope is in ppm.
 */

/** The floor is fitted to this much of the past. */
const WINDOW_MS = 8000;
const RECENT_POINTS = 4;
/** A slope needs points this far apart, and is relied on for long once they are that far. */
const SLOPE_SPAN_MS = 400;
const SURE_SPAN_MS = 4000;
const UNSURE_REACH_MS = 10_000;
const MAX_SLOPE = 150;
/** NTP may change a clock's rate by this much at any time, so an older point bounds the floor less. */
const STEERING = 60;
const DOUBT = { sure: 5, unsure: 100 };

export interface Point {
  at: number;
  least: number;
}

export interface Floor {
  /** The least delays that were taken to be on the floor, oldest first. */
  points: Point[];
  /** The time of the newest, and the floor then. */
  at: number;
  level: number;
  slope: number;
  isSure: boolean;
  /** How far above it the packets usually are. */
  spread: number;
  /** When the floor last jumped as far as a step of a clock takes it. */
  jumpedAt: number;
}

export function floorFrom({ at, least }: Point): Floor {
  return {
    points: [{ at, least }],
    at,
    level: least,
    slope: 0,
    isSure: false,
    spread: 0,
    jumpedAt: Number.NEGATIVE_INFINITY,
  };
}

export function levelAt({ at, level, slope, isSure }: Floor, time: number): number {
  return (
    level + slope * (isSure ? time - at : Math.max(-UNSURE_REACH_MS, Math.min(time - at, UNSURE_REACH_MS)))
  );
}

/** How far the floor may have drifted from its line by then. */
export function doubtAt({ at, isSure }: Floor, time: number): number {
  return Math.abs(time - at) * (isSure ? DOUBT.sure : DOUBT.unsure);
}

/** The least of what was lately measured, which unlike the line is sure to be no lower than the truth. */
export function leastOf({ points }: Floor): number {
  return Math.min(...points.slice(-RECENT_POINTS).map(({ least }) => least));
}

const slopeBetween = (a: Point, b: Point): number => (b.least - a.least) / (b.at - a.at);

/** The slope of the line under all points that is closest to them: their lower hull's, at their mean time. */
function slopeUnder(points: readonly Point[]): number {
  const hull: Point[] = [];
  for (const point of points) {
    for (let top = hull.length - 1; top > 0; top--) {
      if (slopeBetween(hull[top - 1], hull[top]) < slopeBetween(hull[top], point)) break;
      hull.pop();
    }
    hull.push(point);
  }
  const mean = points.reduce((sum, { at }) => sum + at - points[0].at, 0) / points.length + points[0].at;
  const after = hull.findIndex(({ at }) => at > mean);
  return Math.max(-MAX_SLOPE, Math.min(slopeBetween(hull[after - 1], hull[after]), MAX_SLOPE));
}

export function extend(floor: Floor, { at, least }: Point): void {
  const { points } = floor;
  points.push({ at, least });
  while (points.length > 2 && points[0].at < at - WINDOW_MS) points.shift();
  const span = at - points[0].at;
  // A jump leaves the drift as it was.
  if (span >= (floor.isSure ? SURE_SPAN_MS : SLOPE_SPAN_MS)) floor.slope = slopeUnder(points);
  floor.isSure ||= span >= SURE_SPAN_MS && points.length >= RECENT_POINTS;
  floor.at = at;
  floor.level = Math.min(...points.map((point) => point.least + (floor.slope + STEERING) * (at - point.at)));
}

export function jump(floor: Floor, point: Point): void {
  // A floor that keeps rising out of its line has a wrong drift, and would never last long enough to correct it.
  const isRising = point.least > levelAt(floor, point.at);
  if (isRising && point.at - floor.points[0].at < SURE_SPAN_MS) floor.isSure = false;
  floor.points = [];
  extend(floor, point);
}

/** Places for the names of points that crowd along a curve. */

import { least, pairs, range, sum } from 'd3';

import type { Size } from '../protocol/drawings';
import type { Box } from './surface';

/** Text cannot be measured without a browser. */
const CHARACTER = 6.4;
const LINE_HEIGHT = 13;
const POINT_RADIUS = 5;
const GAPS = [9, 20, 34, 50];
/** Across and down, the best first: a falling curve leaves room above it to the right, and below it to the left. */
const DIRECTIONS: [number, number][] = [
  [1, 0],
  [1, -1],
  [-1, 0],
  [-1, 1],
  [1, 1],
  [-1, -1],
];

export interface LabelPlace {
  left: number;
  middle: number;
  /** Where a line from the point should end, if the label is not next to it. */
  leader?: { x: number; y: number };
}

function overlap(
  [left, top, width, height]: Box,
  [otherLeft, otherTop, otherWidth, otherHeight]: Box,
): number {
  const across = Math.min(left + width, otherLeft + otherWidth) - Math.max(left, otherLeft);
  const down = Math.min(top + height, otherTop + otherHeight) - Math.max(top, otherTop);
  return Math.max(0, across) * Math.max(0, down);
}

const around = (x: number, y: number, radius: number): Box => [
  x - radius,
  y - radius,
  2 * radius,
  2 * radius,
];

/** Each in turn takes the nearest place that covers no point, no earlier label and none of the curve, or else the least. */
export function placeLabels(
  points: { x: number; y: number; label: string }[],
  { width, height }: Size,
  curve: [number, number][],
): LabelPlace[] {
  const alongCurve = pairs(curve).flatMap(([[fromX, fromY], [toX, toY]]) =>
    range(0, 1, 0.1).map((share) =>
      around(fromX + share * (toX - fromX), fromY + share * (toY - fromY), 1.5),
    ),
  );
  const taken = [...points.map(({ x, y }) => around(x, y, POINT_RADIUS)), ...alongCurve];
  return points.map(({ x, y, label }) => {
    const length = CHARACTER * label.length;
    const candidates = GAPS.flatMap((gap, ring) =>
      DIRECTIONS.map(([across, down]) => {
        const end = { x: x + across * gap * (down ? 0.7 : 1), y: y + down * gap };
        const box: Box = [across > 0 ? end.x : end.x - length, end.y - LINE_HEIGHT / 2, length, LINE_HEIGHT];
        const outside = length * LINE_HEIGHT - overlap(box, [0, 0, width, height]);
        const cost = Math.round(2 * outside + sum(taken, (other) => overlap(box, other)));
        return { box, cost, leader: ring > 0 ? end : undefined };
      }),
    );
    const best = least(candidates, ({ cost }) => cost);
    if (!best) throw new Error('A label has no place to try.');
    taken.push(best.box);
    return { left: best.box[0], middle: best.box[1] + LINE_HEIGHT / 2, leader: best.leader };
  });
}

import type { Contestant } from '../protocol/drawings';

/** The points that no other beats on one axis without losing on the other, from left to right. */
export function paretoFront(points: Contestant[]): Contestant[] {
  const beats = (a: Contestant, b: Contestant): boolean =>
    a.x <= b.x && a.y <= b.y && (a.x < b.x || a.y < b.y);
  return points.filter((point) => !points.some((other) => beats(other, point))).sort((a, b) => a.x - b.x);
}

/** Heights for labels, each as near its point as it can be without covering another. */
export function spreadLabels(
  labels: { x: number; y: number; width: number }[],
  lineHeight: number,
): number[] {
  const heights = labels.map(({ y }) => y);
  const order = [...labels.keys()].sort((a, b) => (heights[a] ?? 0) - (heights[b] ?? 0));
  for (let pass = 0; pass < 50; pass++) {
    for (const [rank, lower] of order.entries()) {
      for (const upper of order.slice(0, rank)) {
        const [a, b] = [labels[upper], labels[lower]];
        const overlap = lineHeight - ((heights[lower] ?? 0) - (heights[upper] ?? 0));
        if (!a || !b || overlap <= 0 || a.x > b.x + b.width || b.x > a.x + a.width) continue;
        heights[upper] = (heights[upper] ?? 0) - overlap / 2;
        heights[lower] = (heights[lower] ?? 0) + overlap / 2;
      }
    }
  }
  return heights;
}

import { axisBottom, axisLeft, extent, line, scaleLinear, scaleLog } from 'd3';

import type { Tradeoff } from '../protocol/drawings';
import type { CandidateScore } from '../protocol/jobs';
import { addAxis, addLabel, roundTicks } from './axes';
import { significant } from './numbers';
import { paretoFront, spreadLabels } from './pareto';
import { inside, type Surface } from './surface';

const MARGIN = { top: 22, right: 64, bottom: 32, left: 46 };
const LABEL = { gap: 12, height: 12, character: 6 };

const MEASURES = { kl: 'KL (nats per token)', error: 'Relative error' };

/** By KL if any has been run, and then of those alone. */
export function tradeoffOf(scores: CandidateScore[]): Tradeoff {
  const run = scores.filter(({ kl }) => kl !== undefined);
  const points = (run.length > 0 ? run : scores).map(
    ({ name, bitsPerWeight, relativeError, kl, klError }) => ({
      label: name,
      x: bitsPerWeight,
      y: kl ?? relativeError,
      error: klError,
    }),
  );
  return run.length > 0
    ? { kind: 'tradeoff', title: 'KL against true bits', measure: 'kl', points }
    : { kind: 'tradeoff', title: 'Error against true bits', measure: 'error', points };
}

/** Damage against true bits. Error halves with each bit, so its axis is logarithmic where it can be. */
export function drawTradeoff(surface: Surface, { points, measure }: Tradeoff): void {
  const format = (value: number): string =>
    measure === 'kl' ? significant(value) : `${significant(100 * value)}%`;
  const { width, height } = inside(surface, MARGIN);
  const [[left = 4, right = 8], [low = 0.01, high = 0.2]] = [
    extent(points, ({ x }) => x),
    extent(points, ({ y }) => y),
  ];
  const x = scaleLinear([left - 0.25, right + 0.25], [0, width]);
  const y =
    low > 0 ? scaleLog([low / 1.3, high * 1.3], [height, 0]) : scaleLinear([0, 1.1 * high || 1], [height, 0]);
  const plot = surface.plot(MARGIN);

  addAxis(
    plot,
    axisLeft(y)
      .tickValues(roundTicks(y, height / 30, low > 0))
      .tickFormat((value) => format(value.valueOf())),
  );
  addAxis(plot, axisBottom(x).ticks(width / 60), height);
  addLabel(plot, `↑ ${MEASURES[measure]}`, -MARGIN.left + 4, -10);
  addLabel(plot, 'True bits per weight →', width, height + 29, 'end');

  const front = paretoFront(points);
  plot
    .append('path')
    .attr('class', 'front')
    .attr('d', line()(front.map((point) => [x(point.x), y(point.y)])));
  if (front.length > 1) {
    plot
      .append('path')
      .attr('class', 'front')
      .attr('d', `M${width - 24},-14h18`);
    addLabel(plot, 'Pareto front', width, -10);
  }
  const anchors = points.map((point) => ({
    x: x(point.x),
    y: y(point.y),
    width: LABEL.gap + LABEL.character * point.label.length,
  }));
  const heights = spreadLabels(anchors, LABEL.height);
  points.forEach((point, index) => {
    const [cx, cy, labelY = 0] = [x(point.x), y(point.y), heights[index]];
    const side = cx + LABEL.gap + LABEL.character * point.label.length > width + MARGIN.right ? -1 : 1;
    const mark = plot.append('g').attr('class', front.includes(point) ? 'point on-front' : 'point');
    mark.append('path').attr('d', `M${cx},${cy}L${cx + side * (LABEL.gap - 2)},${labelY}`);
    if (point.error) {
      const [top, bottom] = [
        y(point.y + point.error),
        Math.min(height, y(Math.max(point.y - point.error, point.y / 100))),
      ];
      mark
        .append('path')
        .attr('class', 'error-bar')
        .attr('d', `M${cx - 3},${top}h6m-3,0V${bottom}m-3,0h6`);
    }
    mark
      .append('circle')
      .attr('cx', cx)
      .attr('cy', cy)
      .attr('r', point.error ? 3 : 4);
    mark
      .append('text')
      .attr('x', cx + side * LABEL.gap)
      .attr('y', labelY + 3.5)
      .attr('text-anchor', side > 0 ? 'start' : 'end')
      .text(point.label);
  });
}

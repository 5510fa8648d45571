/** Axes, their ticks and their labels. */

import { type Axis, type AxisDomain, type ScaleContinuousNumeric, ticks as evenTicks } from 'd3';

import { meaningsIn } from './glossary';
import type { Plot } from './surface';

export function addAxis<Domain extends AxisDomain>(plot: Plot, axis: Axis<Domain>, y = 0): Plot {
  return plot
    .append('g')
    .attr('class', 'axis')
    .attr('transform', `translate(0,${y})`)
    .call(axis.tickSizeInner(3).tickSizeOuter(0));
}

export function addLabel(
  plot: Plot,
  text: string,
  x: number,
  y: number,
  anchor: 'start' | 'middle' | 'end' = 'start',
): void {
  const label = plot
    .append('text')
    .attr('class', 'label')
    .attr('x', x)
    .attr('y', y)
    .attr('text-anchor', anchor);
  const meaning = meaningsIn(text);
  label.text(text);
  if (meaning) label.append('title').text(meaning);
}

/** About `count` ticks. On a logarithmic axis, the roundest numbers that give enough. */
export function roundTicks(
  scale: ScaleContinuousNumeric<number, number>,
  count: number,
  log = false,
): number[] {
  if (!log) return scale.ticks(Math.max(2, count));
  const [low = 1, high = 1] = scale.domain();
  // Between 10 and 20, a logarithmic scale has no tick of its own.
  if (high < 4 * low) return evenTicks(low, high, Math.max(2, count));
  const leading = (pattern: RegExp): number[] =>
    scale.ticks().filter((tick) => pattern.test(tick.toExponential()));
  const ticks = [/^1e/, /^[125]e/].map(leading).find(({ length }) => length > 2) ?? scale.ticks(3);
  return ticks.filter((_, index) => index % Math.ceil(ticks.length / (count + 2)) === 0);
}

/** Lines, points and histograms. */

import {
  area,
  axisBottom,
  axisLeft,
  curveStep,
  extent,
  least,
  line,
  type ScaleContinuousNumeric,
  scaleLinear,
  scaleLog,
} from 'd3';

import type { Size } from '../protocol/drawings';
import type { CandidateScore } from '../protocol/jobs';
import { type Axis, type Curves, ERROR_BY_DEPTH, type Series } from '../protocol/pictures';
import { addAxis, addLabel, roundTicks } from './axes';
import { significant } from './numbers';
import { inside, type Plot, type Surface } from './surface';

const MARGIN = { top: 22, right: 12, bottom: 32, left: 50 };
const HUES = ['blue', 'orange', 'green', 'purple', 'red', 'yellow'];
const NEAR_PIXELS = 24;

type Scale = ScaleContinuousNumeric<number, number>;

export interface Point {
  series: Series;
  name?: string;
  x: number;
  y: number;
  error: number;
}

export const seriesColour = ({ series }: Curves, own: Series): string =>
  own.style === 'guide'
    ? 'var(--muted)'
    : `var(--${HUES[series.filter(({ style }) => style !== 'guide').indexOf(own) % HUES.length]})`;

/** A lone series needs no key, unless its name is a candidate's. */
export const keyedSeries = ({ title, series }: Curves): Series[] =>
  series.length > 1 || title === ERROR_BY_DEPTH ? series : [];

/** The error by depth of each candidate that has one, laid over each other. */
export function depthOf(scores: CandidateScore[]): Curves | undefined {
  const drawn = scores.flatMap(({ name, pictures = [] }) =>
    pictures.flatMap((picture) =>
      picture.kind === 'curves' && picture.title === ERROR_BY_DEPTH ? { name, picture } : [],
    ),
  );
  const series = drawn.flatMap(({ name, picture }) =>
    picture.series.slice(0, 1).map((own) => ({ ...own, name })),
  );
  return drawn[0] && { ...drawn[0].picture, series };
}

/** Those that the axes can hold. */
function pointsOf(picture: Curves, series: Series): Point[] {
  const fits = ({ log }: Axis, value: number): boolean => Number.isFinite(value) && (!log || value > 0);
  return series.x
    .map((x, index) => ({
      series,
      x,
      y: series.y[index] ?? NaN,
      error: series.errors?.[index] ?? 0,
      name: series.names?.[index],
    }))
    .filter(({ x, y }) => fits(picture.x, x) && fits(picture.y, y));
}

function scaleOf({ log }: Axis, values: number[]): Scale {
  const [low = 1, high = 10] = extent(values);
  if (log) return scaleLog().domain([low / 1.2, high * 1.2]);
  const margin = (high - low) / 40 || 1;
  return scaleLinear().domain([low === 0 ? 0 : low - margin, high + margin]);
}

function scalesOf(picture: Curves, { width, height }: Size): [x: Scale, y: Scale] {
  const points = picture.series.flatMap((series) => pointsOf(picture, series));
  const [across, up] = [points.map(({ x }) => x), points.flatMap(({ y, error }) => [y, y + error])];
  return [scaleOf(picture.x, across).range([0, width]), scaleOf(picture.y, up).range([height, 0])];
}

export function pointNear(picture: Curves, size: Size, left: number, top: number): Point | undefined {
  const [x, y] = scalesOf(picture, inside(size, MARGIN));
  const distance = (point: Point): number =>
    Math.hypot(MARGIN.left + x(point.x) - left, MARGIN.top + y(point.y) - top);
  const nearest = least(
    picture.series.flatMap((series) => (series.style === 'guide' ? [] : pointsOf(picture, series))),
    distance,
  );
  return nearest && distance(nearest) < NEAR_PIXELS ? nearest : undefined;
}

export function drawCurves(surface: Surface, picture: Curves): void {
  const { width, height } = inside(surface, MARGIN);
  const [[x, y], plot] = [scalesOf(picture, { width, height }), surface.plot(MARGIN)];
  const label = (value: { valueOf(): number }): string => significant(value.valueOf());
  addAxis(
    plot,
    axisLeft(y)
      .tickValues(roundTicks(y, height / 40, picture.y.log))
      .tickFormat(label),
  );
  addAxis(
    plot,
    axisBottom(x)
      .tickValues(roundTicks(x, width / 70, picture.x.log))
      .tickFormat(label),
    height,
  );
  addLabel(plot, `↑ ${picture.y.label}`, 4 - MARGIN.left, -10);
  addLabel(plot, `${picture.x.label} →`, width, height + 29, 'end');

  for (const series of picture.series) {
    const [{ style }, points] = [series, pointsOf(picture, series)];
    const group = plot
      .append('g')
      .attr('class', `series ${style}`)
      .style('color', seriesColour(picture, series));
    // An empty bin has no place on a logarithmic axis, and must not take its neighbour's height.
    const bins = (): [number, number][] =>
      series.x.map((at, bin) => [x(at), series.y[bin] ? y(series.y[bin]) : height]);
    if (style === 'points') drawPoints(group, points, x, y, picture.chosen);
    else if (style === 'bins') group.append('path').attr('d', area().curve(curveStep).y0(height)(bins()));
    else group.append('path').attr('d', line()(points.map((point) => [x(point.x), y(point.y)])));
  }
}

function drawPoints(group: Plot, points: Point[], x: Scale, y: Scale, chosen?: string): void {
  const floor = y.domain()[0] ?? 0;
  const errorBar = (point: Point): string =>
    `M${x(point.x)},${y(Math.max(floor, point.y - point.error))}V${y(point.y + point.error)}`;
  group.append('path').attr('d', points.map(errorBar).join(''));
  group
    .selectAll('circle')
    .data(points)
    .join('circle')
    .attr('cx', (point) => x(point.x))
    .attr('cy', (point) => y(point.y))
    .attr('r', 3.5)
    .classed('chosen', ({ name }) => name !== undefined && name === chosen)
    .filter('.chosen')
    .raise();
}

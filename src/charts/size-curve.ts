/** KL against the size of the file: what each budget would buy, with the usual formats beside it. */

import { axisBottom, axisLeft, extent, line, scaleLinear, type ScaleLinear, scaleLog } from 'd3';

import type { Frontier, Outlook } from '../protocol/allocation';
import { type Card, HEAVY_KL, type Measured, SLIGHT_KL } from '../protocol/card';
import type { Size, SizeCurve, SizeMark } from '../protocol/drawings';
import { itemAt } from '../protocol/lists';
import { formatBytes } from '../protocol/wording';
import { addAxis, addLabel, roundTicks } from './axes';
import { decimal } from './numbers';
import { placeLabels } from './point-labels';
import { inside, type Plot, type Surface } from './surface';

const MARGIN = { top: 22, right: 12, bottom: 32, left: 52 };

/** After the largest size. */
const NAME_ROOM = { ofBar: 165, ofPoint: 60 };

type Scale = (value: number) => number;
type Placed = SizeMark & { x: number; y: number };

interface Sources {
  frontier: Frontier;
  chosen?: Outlook;
  /** The most that the weight files may take. */
  limitBytes?: number;
  card?: Pick<Card, 'result' | 'usual'>;
}

export function sizeCurveOf({ frontier, chosen, limitBytes, card }: Sources): SizeCurve {
  const predicted = (role: SizeMark['role'], label: string, { bytes, predictedKl }: Outlook): SizeMark => ({
    role,
    label,
    bytes,
    kl: predictedKl,
  });
  const measured = (role: SizeMark['role'], label: string, { bytes, kl, klError }: Measured): SizeMark => ({
    role,
    label,
    bytes,
    kl,
    klError,
  });
  const { result, usual } = card ?? {};
  // A format that has been measured needs no prediction.
  const marks = [
    ...(result ? [measured('result', 'Result', result)] : []),
    ...(chosen ? [predicted('chosen', 'This recipe', chosen)] : []),
    ...(usual ? [measured('rival', usual.name, usual)] : []),
    ...frontier.usual
      .filter(({ format }) => format !== usual?.name)
      .map((own) => predicted('usual', own.format, own)),
  ];
  const curve = frontier.points.flatMap(({ bytes, predictedKl: kl }) => (kl ? { bytes, kl } : []));
  const [least = 0, most = 0] = extent([...frontier.points, ...marks], ({ bytes }) => bytes);
  return {
    kind: 'size-curve',
    title: curve.length > 0 ? 'KL against size' : 'Sizes',
    curve,
    // A logarithmic axis has no place for a file that loses nothing.
    marks: curve.length > 0 ? marks.filter(({ kl }) => kl) : marks,
    span: [least, most],
    limitBytes,
  };
}

export function keysOf({ curve, marks }: SizeCurve): { label: string; colour: string; isLine?: boolean }[] {
  const has = (...roles: SizeMark['role'][]): boolean => marks.some(({ role }) => roles.includes(role));
  if (curve.length === 0) return [];
  return [
    { label: 'Predicted', colour: 'var(--blue)', isLine: true },
    ...(has('usual') ? [{ label: 'Usual formats', colour: 'var(--muted)' }] : []),
    ...(has('result', 'rival') ? [{ label: 'Measured', colour: 'var(--orange)' }] : []),
  ];
}

function sizeScale({ span: [least, most], curve }: SizeCurve, width: number): ScaleLinear<number, number> {
  const isBars = curve.length === 0;
  const start = isBars ? 0 : Math.max(0, least - (0.04 * (most - least) || 0.1 * most));
  const room = Math.min(width / 2, isBars ? NAME_ROOM.ofBar : NAME_ROOM.ofPoint);
  return scaleLinear([start, start + ((most - start) * width) / (width - room)], [0, width]);
}

/** The size under a pointer, and the mark that it is on, if any. */
export function pointOn(
  drawing: SizeCurve,
  size: Size,
  left: number,
  top: number,
): { bytes: number; mark?: SizeMark } {
  const { x, placed } = layOut(drawing, inside(size, MARGIN));
  const isNear = (mark: Placed): boolean =>
    Math.hypot(mark.x + MARGIN.left - left, mark.y + MARGIN.top - top) < 9;
  const [least, most] = drawing.span;
  return { bytes: Math.min(most, Math.max(least, x.invert(left - MARGIN.left))), mark: placed.find(isNear) };
}

/** Without scores there is no vertical axis, and each mark is a bar, in order of size. */
// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- Those of d3 are long.
function layOut(drawing: SizeCurve, { width, height }: Size) {
  const { curve, marks } = drawing;
  const x = sizeScale(drawing, width);
  const [low = 1, high = 1] = extent([...curve, ...marks], ({ kl }) => kl);
  const y = curve.length > 0 ? scaleLog([low / 1.5, high * 1.5], [height, 0]) : undefined;
  const bySize = marks.toSorted((a, b) => a.bytes - b.bytes);
  const placed = marks.map((mark) => ({
    ...mark,
    x: x(mark.bytes),
    y: y && mark.kl ? y(mark.kl) : (height * (bySize.indexOf(mark) + 0.5)) / marks.length,
  }));
  return { x, y, placed };
}

export function drawSizeCurve(surface: Surface, drawing: SizeCurve): void {
  const area = inside(surface, MARGIN);
  const { width, height } = area;
  const { x, y, placed } = layOut(drawing, area);
  const plot = surface.plot(MARGIN);

  if (drawing.limitBytes !== undefined) shadeBeyond(plot, x(drawing.limitBytes), area);
  const inUnits = (bytes: { valueOf(): number }): string =>
    formatBytes(bytes.valueOf()).replace(/\.0+ |(\.\d*[1-9])0+ /, '$1 ');
  addAxis(
    plot,
    axisBottom(x)
      .ticks(width / 90)
      .tickFormat(inUnits),
    height,
  );
  addLabel(plot, 'Size of the weights →', width, height + 29, 'end');

  const path = y ? drawing.curve.map(({ bytes, kl }): [number, number] => [x(bytes), y(kl)]) : [];
  if (y) {
    addAxis(
      plot,
      axisLeft(y)
        .tickValues(roundTicks(y, height / 40, true))
        .tickFormat((value) => decimal(value)),
    );
    addLabel(plot, '↑ KL (nats per token): lower is better', -MARGIN.left + 4, -10);
    addThresholds(plot, y, area);
    plot.append('path').attr('class', 'forecast').attr('d', line()(path));
  }

  const labelled = placed.map((mark) =>
    y ? mark : { ...mark, label: `${mark.label}, ${formatBytes(mark.bytes)}` },
  );
  const labels = placeLabels(labelled, area, path);
  // The first matter most, and so are drawn last.
  for (const [index, mark] of [...labelled.entries()].reverse()) {
    const group = plot.append('g').attr('class', `size-mark ${mark.role}`);
    const { left, middle, leader } = itemAt(labels, index);
    const addLine = (kind: string, d: string): unknown =>
      group.append('path').attr('class', kind).attr('d', d);
    if (y && mark.role === 'chosen') addLine('drop', `M${mark.x},${mark.y}V${height}`);
    if (!y) addLine('size-bar', `M0,${mark.y}H${mark.x}`);
    if (leader) addLine('leader', `M${mark.x},${mark.y}L${leader.x},${leader.y}`);
    if (y && mark.kl && mark.klError) {
      const bottom = y(Math.max(mark.kl - mark.klError, mark.kl / 1.5));
      addLine('error-bar', `M${mark.x - 3},${y(mark.kl + mark.klError)}h6m-3,0V${bottom}m-3,0h6`);
    }
    if (y)
      group
        .append('circle')
        .attr('cx', mark.x)
        .attr('cy', mark.y)
        .attr('r', mark.role === 'chosen' ? 5.5 : mark.role === 'usual' ? 3 : 4);
    group
      .append('text')
      .attr('x', left)
      .attr('y', middle + 3.5)
      .text(mark.label);
  }
}

function shadeBeyond(plot: Plot, limit: number, { width, height }: Size): void {
  const left = Math.max(0, limit);
  if (left >= width) return;
  plot
    .append('rect')
    .attr('class', 'beyond')
    .attr('x', left)
    .attr('width', width - left)
    .attr('height', height);
  if (width - left > 80) addLabel(plot, 'Does not fit', width - 4, 12, 'end');
}

function addThresholds(plot: Plot, y: Scale, { width, height }: Size): void {
  const thresholds = [
    { kl: HEAVY_KL, label: 'heavy damage above', offset: -4 },
    { kl: SLIGHT_KL, label: 'slight change below', offset: 11 },
  ];
  for (const { kl, label, offset } of thresholds) {
    if (y(kl) < 28 || y(kl) > height - 16) continue;
    plot
      .append('path')
      .attr('class', 'threshold')
      .attr('d', `M0,${y(kl)}H${width}`);
    addLabel(plot, label, width - 4, y(kl) + offset, 'end');
  }
}

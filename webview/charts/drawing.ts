/** The plumbing that every figure shares. */

import { type Axis, type AxisDomain, type ScaleContinuousNumeric, select, type Selection } from 'd3';

import { themeColour } from './colours';

export interface Margin {
  top: number;
  right: number;
  bottom: number;
  left: number;
}

export type Plot = Selection<SVGGElement, unknown, null, undefined>;

/** Empties a figure's SVG, and gives a group whose origin is inside the margin. */
export function freshPlot(figure: Element, { left, top }: Pick<Margin, 'left' | 'top'>): Plot {
  const svg = select(figure).select<SVGSVGElement>(':scope > svg');
  svg.selectChildren().remove();
  return svg.append('g').attr('transform', `translate(${left},${top})`);
}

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
  plot.append('text').attr('class', 'label').attr('x', x).attr('y', y).attr('text-anchor', anchor).text(text);
}

/** Clears a canvas and places it, with a context that counts in CSS pixels. */
export function freshCanvas(
  canvas: HTMLCanvasElement,
  { left, top }: Pick<Margin, 'left' | 'top'>,
  width: number,
  height: number,
): CanvasRenderingContext2D {
  [canvas.width, canvas.height] = [
    Math.round(width * devicePixelRatio),
    Math.round(height * devicePixelRatio),
  ];
  Object.assign(canvas.style, {
    left: `${left}px`,
    top: `${top}px`,
    width: `${width}px`,
    height: `${height}px`,
  });
  const context = canvas.getContext('2d');
  if (!context) throw new Error('This window cannot draw on a canvas.');
  context.scale(devicePixelRatio, devicePixelRatio);
  context.imageSmoothingEnabled = false;
  return context;
}

/** A frame that shows on any colour. */
export function outline(
  context: CanvasRenderingContext2D,
  x: number,
  y: number,
  width: number,
  height: number,
): void {
  for (const [colour, thickness] of [
    ['editor-background', 4],
    ['foreground', 2],
  ] as const) {
    context.strokeStyle = themeColour(colour);
    context.lineWidth = thickness;
    context.strokeRect(x, y, width, height);
  }
}

/** About `count` ticks. On a logarithmic axis, the roundest numbers that give enough. */
export function roundTicks(
  scale: ScaleContinuousNumeric<number, number>,
  count: number,
  log = false,
): number[] {
  if (!log) return scale.ticks(Math.max(2, count));
  const leading = (pattern: RegExp): number[] =>
    scale.ticks().filter((tick) => pattern.test(tick.toExponential()));
  const ticks = [/^1e/, /^[125]e/].map(leading).find(({ length }) => length > 2) ?? scale.ticks(3);
  return ticks.filter((_, index) => index % Math.ceil(ticks.length / (count + 2)) === 0);
}

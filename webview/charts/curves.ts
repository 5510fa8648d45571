import {
  area,
  axisBottom,
  axisLeft,
  curveStep,
  extent,
  least,
  line,
  pointer,
  type ScaleContinuousNumeric,
  scaleLinear,
  scaleLog,
} from 'd3';
import { html, type TemplateResult } from 'lit';
import { customElement, property } from 'lit/decorators.js';

import { type Axis, type Curves, ERROR_BY_DEPTH, type Series } from '../../src/protocol/pictures';
import { hideTooltip, showTooltip } from '../parts/tooltip';
import { Figure } from '../parts/view';
import { addAxis, addLabel, freshPlot, type Plot, roundTicks } from './drawing';
import { significant } from './numbers';

const MARGIN = { top: 22, right: 12, bottom: 32, left: 50 };
const HUES = ['blue', 'orange', 'green', 'purple', 'red', 'yellow'];
const NEAR_PIXELS = 24;

type Scale = ScaleContinuousNumeric<number, number>;

interface Point {
  series: Series;
  name?: string;
  x: number;
  y: number;
  error: number;
}

export const seriesColour = ({ series }: Curves, own: Series): string =>
  own.style === 'guide'
    ? 'var(--muted)'
    : `var(--series-${HUES[series.filter(({ style }) => style !== 'guide').indexOf(own) % HUES.length]})`;

/** Lines, points and histograms. It emits `choose` with the name of a point. */
@customElement('ql-curves')
export class CurveChart extends Figure {
  @property({ attribute: false }) picture!: Curves;
  @property() chosen?: string;

  private project?: (point: Point) => [number, number];

  protected override render(): TemplateResult {
    const { title, x, y } = this.picture;
    return html`<svg
      role="img"
      aria-label="${title}: ${y.label} against ${x.label}"
      @pointermove=${this.onHover}
      @pointerleave=${hideTooltip}
      @click=${(event: MouseEvent) => this.choose(this.pointNear(event))}
    ></svg>`;
  }

  protected draw(): void {
    const { picture } = this;
    const [width, height] = [
      this.width - MARGIN.left - MARGIN.right,
      this.height - MARGIN.top - MARGIN.bottom,
    ];
    const points = picture.series.flatMap((series) => this.pointsOf(series));
    const x = scaleOf(
      picture.x,
      points.map((point) => point.x),
    ).range([0, width]);
    const y = scaleOf(
      picture.y,
      points.flatMap((point) => [point.y, point.y + point.error]),
    ).range([height, 0]);
    this.project = (point) => [MARGIN.left + x(point.x), MARGIN.top + y(point.y)];

    const plot = freshPlot(this, MARGIN);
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
      this.drawSeries(
        plot
          .append('g')
          .attr('class', `series ${series.style}`)
          .style('color', seriesColour(picture, series)),
        series,
        x,
        y,
      );
    }
  }

  private drawSeries(group: Plot, series: Series, x: Scale, y: Scale): void {
    const points = this.pointsOf(series);
    const places = points.map((point): [number, number] => [x(point.x), y(point.y)]);
    const bottom = y.range()[0] ?? 0;
    // An empty bin has no place on a logarithmic axis, and must not take its neighbour's height.
    const bins = (): [number, number][] =>
      series.x.map((at, bin) => [x(at), series.y[bin] ? y(series.y[bin]) : bottom]);
    if (series.style === 'bins') group.append('path').attr('d', area().curve(curveStep).y0(bottom)(bins()));
    else if (series.style !== 'points') group.append('path').attr('d', line()(places));
    else {
      const floor = y.domain()[0] ?? 0;
      group
        .append('path')
        .attr(
          'd',
          points
            .map(
              (point) =>
                `M${x(point.x)},${y(Math.max(floor, point.y - point.error))}V${y(point.y + point.error)}`,
            )
            .join(''),
        );
      group
        .selectAll('circle')
        .data(points)
        .join('circle')
        .attr('cx', (point) => x(point.x))
        .attr('cy', (point) => y(point.y))
        .attr('r', 3.5)
        .classed('chosen', ({ name }) => name !== undefined && name === this.chosen)
        .filter('.chosen')
        .raise();
    }
  }

  /** Those that the axes can hold. */
  private pointsOf(series: Series): Point[] {
    const fits = ({ log }: Axis, value: number): boolean => Number.isFinite(value) && (!log || value > 0);
    return series.x
      .map((x, index) => ({
        series,
        x,
        y: series.y[index] ?? NaN,
        error: series.errors?.[index] ?? 0,
        name: series.names?.[index],
      }))
      .filter(({ x, y }) => fits(this.picture.x, x) && fits(this.picture.y, y));
  }

  private pointNear(event: MouseEvent): Point | undefined {
    const [left, top] = pointer(event, this);
    const distance = (point: Point): number => {
      const [x, y] = this.project?.(point) ?? [Infinity, Infinity];
      return Math.hypot(x - left, y - top);
    };
    const nearest = least(
      this.picture.series.flatMap((series) => (series.style === 'guide' ? [] : this.pointsOf(series))),
      distance,
    );
    return nearest && distance(nearest) < NEAR_PIXELS ? nearest : undefined;
  }

  private choose(point?: Point): void {
    if (point?.name) this.emit('choose', point.name);
  }

  private readonly onHover = (event: MouseEvent): void => {
    const point = this.pointNear(event);
    if (!point) return hideTooltip();
    showTooltip(event, point.name ?? point.series.name, [
      [this.picture.x.label, significant(point.x)],
      [this.picture.y.label, significant(point.y) + (point.error ? ` ± ${significant(point.error, 2)}` : '')],
    ]);
  };
}

function scaleOf({ log }: Axis, values: number[]): Scale {
  const [low = 1, high = 10] = extent(values);
  if (log) return scaleLog().domain([low / 1.2, high * 1.2]);
  const margin = (high - low) / 40 || 1;
  return scaleLinear().domain([low === 0 ? 0 : low - margin, high + margin]);
}

/** A chart with its title and its key. */
export function curvesFigure(
  picture: Curves,
  chosen?: string,
  choose?: (event: CustomEvent<string>) => void,
): TemplateResult {
  const key = (series: Series): TemplateResult =>
    html`<span class="key"
      ><span class="mark ${series.style}" .style=${`color: ${seriesColour(picture, series)}`}></span
      >${series.name}</span
    >`;
  return html`<figure class="picture">
    <figcaption>
      <h3>${picture.title}</h3>
      ${picture.series.length > 1 || picture.title === ERROR_BY_DEPTH ? picture.series.map(key) : ''}
    </figcaption>
    <ql-curves .picture=${picture} .chosen=${chosen} @choose=${choose}></ql-curves>
  </figure>`;
}

import { pointer } from 'd3';
import { html, type TemplateResult } from 'lit';
import { customElement } from 'lit/decorators.js';

import { keyedSeries, type Point, pointNear, seriesColour } from '../../src/charts/curves';
import { significant } from '../../src/charts/numbers';
import type { Curves, Series } from '../../src/protocol/pictures';
import { term } from '../parts/terms';
import { hideTooltip, showTooltip } from '../parts/tooltip';
import { Chart } from './chart';

/** It emits `choose` with the name of a point. */
@customElement('ql-curves')
export class CurveChart extends Chart<Curves> {
  private pointUnder(event: MouseEvent): Point | undefined {
    return pointNear(this.drawing, this.size, ...pointer(event, this));
  }

  protected override readonly onClick = (event: MouseEvent): void => {
    const name = this.pointUnder(event)?.name;
    if (name) this.emit('choose', name);
  };

  protected override readonly onHover = (event: MouseEvent): void => {
    const [point, { x, y }] = [this.pointUnder(event), this.drawing];
    if (!point) return hideTooltip();
    showTooltip(event, point.name ?? point.series.name, [
      [x.label, significant(point.x)],
      [y.label, significant(point.y) + (point.error ? ` ± ${significant(point.error, 2)}` : '')],
    ]);
  };
}

/** A chart with its title and its key. */
export function curvesFigure(picture: Curves, choose?: (event: CustomEvent<string>) => void): TemplateResult {
  const key = (series: Series): TemplateResult =>
    html`<span class="key"
      ><span class="mark ${series.style}" .style=${`color: ${seriesColour(picture, series)}`}></span
      >${term(series.name)}</span
    >`;
  return html`<figure class="picture">
    <figcaption>
      <h2>${term(picture.title)}</h2>
      ${keyedSeries(picture).map(key)}
    </figcaption>
    <ql-curves .drawing=${picture} @choose=${choose}></ql-curves>
  </figure>`;
}

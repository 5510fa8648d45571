import { axisBottom, range } from 'd3';
import { html, type TemplateResult } from 'lit';
import { customElement, property } from 'lit/decorators.js';

import { Figure } from '../parts/view';
import { type ColourScale, positions, ramp } from './colours';
import { addAxis, freshPlot } from './drawing';
import { significant } from './numbers';

const SIDE = 22;
const BAR_HEIGHT = 8;
const SLICES = 64;

@customElement('ql-ramp')
export class Ramp extends Figure {
  @property({ attribute: false }) scale!: ColourScale;
  @property({ attribute: false }) format: (value: number) => string = (value) => significant(value, 2);

  protected override render(): TemplateResult {
    return html`<svg
      role="img"
      aria-label="Colours from ${this.format(this.scale.low)} to ${this.format(this.scale.high)}"
    ></svg>`;
  }

  protected draw(): void {
    const { low, high } = this.scale;
    const [plot, width, colour] = [
      freshPlot(this, { left: SIDE, top: 2 }),
      this.width - 2 * SIDE,
      ramp(this.scale),
    ];
    plot
      .selectAll('rect')
      .data(range(SLICES))
      .join('rect')
      .attr('x', (slice) => (slice * width) / SLICES)
      .attr('width', width / SLICES + 0.5)
      .attr('height', BAR_HEIGHT)
      .attr('fill', (slice) => colour(low === high ? 0.5 : slice / (SLICES - 1)));
    // Evenly spaced ticks show by their values how the scale bends.
    const x = positions(this.scale).range([0, width]);
    const shares = low === high ? [0.5] : width > 200 ? [0, 0.25, 0.5, 0.75, 1] : [0, 0.5, 1];
    const tidy = (value: number): number => (Math.abs(value) < 1e-9 * (high - low) ? 0 : value);
    const ticks = shares.map((share) => tidy(x.invert(share * width)));
    addAxis(
      plot,
      axisBottom(x)
        .tickValues(ticks)
        .tickFormat((value) => this.format(value.valueOf())),
      BAR_HEIGHT,
    )
      .select('.domain')
      .remove();
  }
}

/** A key for a colour that is not on the ramp. Without one, it shows the hatching of "no data". */
export function swatch(label: string, colour?: string): TemplateResult {
  return html`<span class="key"
    ><span
      class="swatch ${colour ? '' : 'hatched'}"
      .style=${`background-color: ${colour ?? 'transparent'}`}
    ></span
    >${label}</span
  >`;
}

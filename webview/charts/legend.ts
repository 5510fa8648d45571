import { html, type TemplateResult } from 'lit';
import { customElement, property } from 'lit/decorators.js';

import { NOTATIONS } from '../../src/charts/numbers';
import { drawRamp } from '../../src/charts/ramp';
import type { ColourScale, Notation } from '../../src/protocol/drawings';
import { Figure } from '../parts/view';
import { freshSurface } from './surface';

@customElement('ql-ramp')
export class Ramp extends Figure {
  @property({ attribute: false }) scale!: ColourScale;
  @property() notation: Notation = 'rough';

  protected override render(): TemplateResult {
    const [low, high] = [this.scale.low, this.scale.high].map(NOTATIONS[this.notation]);
    return html`<svg role="img" aria-label="Colours from ${low} to ${high}"></svg>`;
  }

  protected draw(): void {
    drawRamp(freshSurface(this, this.size), this.scale, this.notation);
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

import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property } from 'lit/decorators.js';

import { describeDrawing, draw } from '../../src/charts/draw';
import type { Drawing } from '../../src/protocol/drawings';
import { exportPicture } from '../parts/exports';
import { hideTooltip } from '../parts/tooltip';
import { Figure } from '../parts/view';
import { freshSurface } from './surface';

/** Any drawing, with a button that saves it. */
@customElement('ql-chart')
export class Chart<Shown extends Drawing = Drawing> extends Figure {
  @property({ attribute: false }) drawing!: Shown;

  protected override render(): TemplateResult {
    return html`${this.drawing.kind === 'heatmap' ? html`<canvas aria-hidden="true"></canvas>` : nothing}
      <svg
        role="img"
        aria-label=${describeDrawing(this.drawing)}
        @pointermove=${this.onHover}
        @pointerleave=${hideTooltip}
        @click=${this.onClick}
      ></svg>
      <span class="corner">${exportPicture(this.drawing, this.size)}</span>`;
  }

  protected draw(): void {
    draw(freshSurface(this, this.size), this.drawing);
  }

  protected readonly onHover?: (event: MouseEvent) => void;
  protected readonly onClick?: (event: MouseEvent) => void;
}

/** The curve of KL against size, and the button that scores the model for it. */

import { pointer } from 'd3';
import { html, nothing, type TemplateResult } from 'lit';
import { customElement } from 'lit/decorators.js';

import { decimal } from '../../src/charts/numbers';
import { keysOf, pointOn, sizeCurveOf } from '../../src/charts/size-curve';
import type { Allocation } from '../../src/protocol/allocation';
import type { SizeCurve } from '../../src/protocol/drawings';
import type { RunState } from '../../src/protocol/page';
import { formatBits, formatBytes, formatEstimate } from '../../src/protocol/wording';
import { Chart } from '../charts/chart';
import { failed, progressLine, waiting } from '../parts/states';
import { term } from '../parts/terms';
import { type Fact, hideTooltip, showTooltip } from '../parts/tooltip';
import { setBudget, sizeText } from './budget';
import type { Planner } from './planner';

/** A click makes the size under the pointer the budget. */
@customElement('ql-size-curve')
export class SizeCurveChart extends Chart<SizeCurve> {
  protected override readonly onClick = (event: MouseEvent): void => {
    const { bytes, mark } = pointOn(this.drawing, this.size, ...pointer(event, this));
    void setBudget('size', sizeText(mark?.bytes ?? bytes));
  };

  protected override readonly onHover = (event: MouseEvent): void => {
    const { mark } = pointOn(this.drawing, this.size, ...pointer(event, this));
    if (!mark) return hideTooltip();
    const facts: Fact[] = [['Size', formatBytes(mark.bytes)]];
    if (mark.kl && mark.klError) facts.push(['Measured KL', formatEstimate(mark.kl, mark.klError)]);
    else if (mark.kl) facts.push(['Predicted KL', decimal(mark.kl)]);
    showTooltip(event, mark.label, facts);
  };
}

export function curveSection(planner: Planner, allocation: Allocation, run: RunState): TemplateResult {
  const { frontier } = planner;
  const { bytes, bitsPerWeight, predictedKl, footprint } = allocation;
  const spareBytes = footprint?.spareBytes;
  const drawing =
    frontier &&
    sizeCurveOf({
      frontier,
      chosen: allocation,
      limitBytes: spareBytes === undefined ? undefined : bytes + spareBytes,
      card: run.outcome?.card,
    });
  const key = ({ label, colour, isLine }: ReturnType<typeof keysOf>[number]): TemplateResult =>
    html`<span class="key"
      ><span class="mark ${isLine ? 'line' : 'points'}" .style=${`color: ${colour}`}></span>${label}</span
    >`;
  return html`<section class="forecast-section" aria-label="Forecast">
    <div class="section-title">
      <output>
        <strong>${formatBytes(bytes)}</strong>
        <span><strong>${formatBits(bitsPerWeight)}</strong> ${term('bits per weight')}</span>
        ${predictedKl === undefined ? nothing : html`<span><strong>${decimal(predictedKl)}</strong> ${term('predicted KL')}</span>`}
      </output>
      <span class="chart-keys">${drawing ? keysOf(drawing).map(key) : nothing}</span>
    </div>
    ${run.step ? nothing : scoringNote(planner, allocation)}
    ${drawing ? html`<ql-size-curve .drawing=${drawing}></ql-size-curve>` : waiting('Sizing the usual formats…')}
  </section>`;
}

function scoringNote(
  { scoring, model }: Planner,
  { scores, basis }: Allocation,
): TemplateResult | typeof nothing {
  if (scores === 'exact' || !model) return nothing;
  const note = (text: string, action: unknown = nothing): TemplateResult =>
    html`<div class="scoring"><span class="muted">${text}</span>${action}</div>`;
  if (!basis) return note('There is no predicted KL, since this model or this recipe cannot be scored.');
  if (scoring.error) return failed(scoring.error, () => scoring.start());
  const text =
    scores === 'none'
      ? 'These sizes come from the headers. Scores add the KL, and tell which tensors need the bits.'
      : 'These scores are of another text or effort, so the result may differ a little.';
  const doing = scoring.progress?.stage === 'downloading' ? 'Downloading' : 'Scoring';
  const action = model.isRemote ? `Download ${formatBytes(model.bytes)} and Score` : 'Score the Model';
  return note(
    text,
    scoring.isRunning
      ? progressLine(doing, scoring.progress, () => scoring.reset())
      : html`<vscode-button secondary @click=${() => scoring.start()}>${action}</vscode-button>`,
  );
}

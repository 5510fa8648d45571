import { quantile } from 'd3';
import { html, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';
import { guard } from 'lit/directives/guard.js';

import { colourOf, inkOn } from '../../src/charts/colours';
import { significant } from '../../src/charts/numbers';
import type { ColourScale } from '../../src/protocol/drawings';
import type { Predictions, TokenReport } from '../../src/protocol/jobs';
import { currentTheme } from '../charts/surface';
import { nameToken } from '../parts/names';
import { term } from '../parts/terms';
import { hideTooltip, showPanel } from '../parts/tooltip';
import { Figure } from '../parts/view';

/** A text in which each token is coloured by the KL of the prediction that was made for it. */
@customElement('ql-token-text')
export class TokenText extends Figure {
  @property({ attribute: false }) report!: TokenReport;
  @property() label = '';

  /** The position that the keyboard is on. */
  @state() private cursor?: number;

  protected override render(): TemplateResult {
    const { kl } = this.report;
    const scale: ColourScale = {
      kind: 'highlight',
      low: 0,
      high: quantile(kl, 0.999) || 1,
      knee: quantile(kl, 0.9),
    };
    return html`<div class="legend">
        <span class="unit">${term('KL (nats)')}</span><ql-ramp .scale=${scale}></ql-ramp>
      </div>
      <div
        class="tokens"
        tabindex="0"
        role="application"
        aria-label="The text, coloured by KL. Arrow keys show the predictions for each token."
        @pointermove=${(event: MouseEvent) => this.explain(event.target as HTMLElement, event)}
        @pointerleave=${hideTooltip}
        @blur=${hideTooltip}
        @keydown=${this.onKey}
      >
        ${guard([this.report, currentTheme()], () => this.paragraphs(colourOf(scale, currentTheme())))}
      </div>`;
  }

  protected draw(): void {
    this.querySelector('.cursor')?.classList.remove('cursor');
    const token = this.querySelector<HTMLElement>(`[data-position="${this.cursor}"]`);
    if (!token || !this.contains(document.activeElement)) return;
    token.classList.add('cursor');
    token.scrollIntoView({ block: 'nearest' });
    const { left, bottom } = token.getBoundingClientRect();
    this.explain(token, { clientX: left, clientY: bottom });
  }

  private paragraphs(colour: (kl: number) => string): TemplateResult[] {
    let next = 0;
    const token = (piece: string, index: number): TemplateResult => {
      const position = next++ - 1;
      // Nothing predicts the first token of a sequence.
      if (index === 0) return html`<span>${piece}</span>`;
      const background = colour(this.report.kl[position] ?? 0);
      return html`<span
        data-position=${position}
        .style=${`background: ${background}; color: ${inkOn(background)}`}
        >${piece}</span
      >`;
    };
    return this.report.pieces.map((pieces) => html`<p>${pieces.map(token)}</p>`);
  }

  private explain({ dataset, textContent }: HTMLElement, at: Pick<MouseEvent, 'clientX' | 'clientY'>): void {
    if (!dataset.position) return hideTooltip();
    const { kl, words, reference, candidate } = this.report;
    const [position, count] = [Number(dataset.position), reference.words.length / kl.length];
    const cells = (side: Predictions, rank: number): TemplateResult => {
      const word = words[side.words[position * count + rank] ?? 0] ?? '';
      return html`<td class=${word === textContent ? 'actual' : ''}>${nameToken(word)}</td>
        <td>${(100 * (side.probabilities[position * count + rank] ?? 0)).toFixed(1)}%</td>`;
    };
    showPanel(
      at,
      html`<strong>${nameToken(textContent)}</strong>
        <span class="muted">KL ${significant(kl[position] ?? NaN)}</span>
        <table class="predictions">
          <tr>
            <th colspan="2">Original</th>
            <th colspan="2">${this.label}</th>
          </tr>
          ${Array.from(
            { length: count },
            (_, rank) =>
              html`<tr>
                ${cells(reference, rank)}${cells(candidate, rank)}
              </tr>`,
          )}
        </table>`,
    );
  }

  private readonly onKey = (event: KeyboardEvent): void => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    this.cursor = Math.max(0, Math.min(this.report.kl.length - 2, (this.cursor ?? -1) + step));
  };
}

/** What came of the last run. */

import { html, nothing, type TemplateResult } from 'lit';

import {
  type Card,
  describeDamage,
  explainFigures,
  FIGURE_COLUMNS,
  HEAVY_KL,
  type Measured,
} from '../../src/protocol/card';
import type { Problem } from '../../src/protocol/inspection';
import type { Outcome } from '../../src/protocol/page';
import { formatBytes } from '../../src/protocol/wording';
import { host } from '../host';
import { icon, iconButton, problemList } from '../parts/states';
import { term } from '../parts/terms';
import { baseName, inPageWords } from './parts';

/** `known` are the problems that the form shows already. */
export function outcomeSection(
  { out, bytes, commandLine, problems, card }: Outcome,
  canMeasure: boolean,
  known: Problem[] = [],
): TemplateResult {
  const button = (label: string, action: () => unknown): TemplateResult =>
    html`<vscode-button secondary @click=${action}>${label}</vscode-button>`;
  const isHeavy = !!card && card.result.kl >= HEAVY_KL;
  const isNew = ({ message }: Problem): boolean => !known.some((own) => own.message === message);
  const notes = [...problems, ...(card?.problems ?? [])].filter(isNew);
  const remarks = problemList(
    notes.map((note) => ({ ...note, message: inPageWords(note.message) })),
    undefined,
    'Notes on the result',
  );
  return html`<section class="result" aria-label="Result">
    <div class="section-title">
      <h2 class=${isHeavy ? 'warning' : 'passed'} title=${out}>
        ${icon(isHeavy ? 'warning' : 'pass')}${baseName(out)}<span class="muted">${formatBytes(bytes)}</span>
      </h2>
      <span class="actions">
        ${card ? button('Model Card', () => host.call('showCard', undefined)) : nothing}
        ${!card && canMeasure ? button('Measure', () => host.call('measureResult', undefined)) : nothing}
        ${button('Inspect', () => host.call('open', { kind: 'inspector', path: out }))}
      </span>
    </div>
    ${card ? figures(card) : nothing}
    <div class="run-line">
      <code>${commandLine}</code>
      ${iconButton('copy', 'Copy the line that runs it', () => host.call('copyRunLine', undefined))}
    </div>
    ${remarks}
  </section>`;
}

function figures(card: Card): TemplateResult {
  const row = (label: string, measured: Measured, how?: string): TemplateResult =>
    html`<tr>
      <th scope="row" title=${how ?? nothing}>${label}</th>
      ${FIGURE_COLUMNS.map(({ cell }) => html`<td>${cell(measured)}</td>`)}
    </tr>`;
  const { result, usual } = card;
  return html`<div class="figures">
    <p><strong>${describeDamage(result.kl)}.</strong> ${explainFigures(card).join(' ')}</p>
    <table class="scores">
      <thead>
        <tr>
          <th scope="col">Measured</th>
          ${FIGURE_COLUMNS.map(({ title }) => html`<th scope="col">${term(title)}</th>`)}
        </tr>
      </thead>
      <tbody>
        ${row('This file', result)} ${usual ? row(usual.name, usual, usual.how) : nothing}
      </tbody>
    </table>
  </div>`;
}

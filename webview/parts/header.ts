import { html, type TemplateResult } from 'lit';

import type { Inspection } from '../../src/protocol/inspection';
import { formatBits, formatBytes, formatCount } from '../../src/protocol/wording';
import { problemList } from './states';

export function modelHeader(
  model: Inspection,
  actions: TemplateResult,
  problems = problemList(model.problems),
): TemplateResult {
  const facts = [
    ['Architecture', model.architecture ?? 'unknown'],
    ['Parameters', formatCount(model.parameters)],
    ['Size', formatBytes(model.bytes)],
    [
      'Bits per weight',
      formatBits(model.bitsPerWeight),
      'All that is stored, scales and zero points included, over all parameters',
    ],
    ['Layout', model.layout],
  ];
  return html`<header>
      <h1 title=${model.path}>${model.name}</h1>
      <dl class="facts">
        ${facts.map(
          ([term, value, hint]) =>
            html`<div title=${hint ?? ''}>
              <dt>${term}</dt>
              <dd>${value}</dd>
            </div>`,
        )}
      </dl>
      <div class="actions">${actions}</div>
    </header>
    ${problems}`;
}

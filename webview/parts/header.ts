import { html, type TemplateResult } from 'lit';

import type { Inspection } from '../../src/protocol/inspection';
import { formatBits, formatBytes, formatCount } from '../../src/protocol/wording';
import { problemList } from './states';
import { term } from './terms';
import type { Fact } from './tooltip';

export function modelHeader(
  model: Inspection,
  actions: TemplateResult,
  problems = problemList(model.problems),
): TemplateResult {
  const facts: Fact[] = [
    ['Architecture', model.architecture ?? 'unknown'],
    ['Parameters', formatCount(model.parameters)],
    ['Size', formatBytes(model.bytes)],
    ['Bits per weight', formatBits(model.bitsPerWeight)],
    ['Layout', model.layout],
  ];
  return html`<header>
      <h1 title=${model.path}>${model.name}</h1>
      <dl class="facts">
        ${facts.map(
          ([label, value]) =>
            html`<div>
              <dt>${term(label)}</dt>
              <dd>${value}</dd>
            </div>`,
        )}
      </dl>
      <div class="actions">${actions}</div>
    </header>
    ${problems}`;
}

import { html, type TemplateResult } from 'lit';

import type { AdapterSummary, Inspection } from '../../src/protocol/inspection';
import { formatBits, formatBytes, formatCount } from '../../src/protocol/wording';
import { problemList } from './states';
import { term } from './terms';
import type { Fact } from './tooltip';

const describeAdapter = ({ method, ranks }: AdapterSummary): string => `${method}, rank ${ranks.join(', ')}`;

function adapterFacts({ parameters, bytes }: Inspection, adapter: AdapterSummary): Fact[] {
  return [
    ['Adapter', `${describeAdapter(adapter)}, alpha ${adapter.alpha}`],
    ['Base', adapter.base ?? 'unknown'],
    ['Targets', adapter.targets.join(', ')],
    ['Parameters', formatCount(parameters)],
    ['Size', formatBytes(bytes)],
  ];
}

export function modelHeader(
  model: Inspection,
  actions: TemplateResult,
  problems = problemList(model.problems),
): TemplateResult {
  const { adapter } = model;
  const facts: Fact[] =
    adapter?.isMerged === false
      ? adapterFacts(model, adapter)
      : [
          ['Architecture', model.architecture ?? 'unknown'],
          ['Parameters', formatCount(model.parameters)],
          ['Size', formatBytes(model.bytes)],
          ['Bits per weight', formatBits(model.bitsPerWeight)],
          ['Layout', model.layout],
          ...(adapter ? [['Merged', describeAdapter(adapter)] satisfies Fact] : []),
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

import { html, nothing, type TemplateResult } from 'lit';

import type { CandidateScore } from '../../src/protocol/jobs';
import { formatBits, formatBytes, formatEstimate, formatPercent } from '../../src/protocol/wording';
import { host } from '../host';
import { iconButton } from '../parts/states';
import type { Entry, Scoreboard } from './scoreboard';

interface Column {
  title: string;
  hint: string;
  needsText?: boolean;
  text: (score: CandidateScore, tensor?: string) => string | undefined;
}

const COLUMNS: Column[] = [
  {
    title: 'True bits',
    hint: 'Stored bits per quantized weight, scales and zero points included',
    text: ({ bitsPerWeight }) => formatBits(bitsPerWeight),
  },
  { title: 'Size', hint: 'The weight files on disk', text: ({ bytes }) => formatBytes(bytes) },
  {
    title: 'Error',
    hint: 'RMS error over RMS weight, across the quantized tensors',
    text: ({ relativeError }) => formatPercent(relativeError),
  },
  {
    title: 'This tensor',
    hint: 'The same, in the tensor above',
    text: ({ tensors }, tensor) =>
      tensors
        .filter(({ name }) => name === tensor)
        .map(({ relativeError }) => formatPercent(relativeError))[0],
  },
  {
    title: 'KL',
    hint: "How far its predictions lie from the original's, in nats per token, with the standard error",
    needsText: true,
    text: ({ kl = NaN, klError = NaN }) => formatEstimate(kl, klError),
  },
  {
    title: 'Perplexity',
    hint: 'How surprised it is by the text',
    needsText: true,
    text: ({ perplexity }) => perplexity?.toFixed(2),
  },
  {
    title: 'Top-1',
    hint: "How often its likeliest token is the original's",
    needsText: true,
    text: ({ top1 = NaN }) => `${(100 * top1).toFixed(1)}%`,
  },
];

export function scoreTable(board: Scoreboard, tensor: string | undefined): TemplateResult {
  const columns = COLUMNS.filter(({ needsText }) => board.text ?? !needsText);
  const row = (entry: Entry): TemplateResult => {
    const { candidate, label, shown, score, failure } = entry;
    const cell = ({ needsText, text }: Column): TemplateResult =>
      html`<td>
        ${(score && (!needsText || board.evaluated.includes(entry)) ? text(score, tensor) : undefined) ?? '–'}
      </td>`;
    return html`<tr>
      <th scope="row">
        <vscode-checkbox
          title="Show in a pane"
          label=${label}
          .checked=${shown}
          @change=${() => board.show(entry, !shown)}
        ></vscode-checkbox>
      </th>
      ${failure ? html`<td colspan=${columns.length} class="failure">${failure}</td>` : columns.map(cell)}
      <td class="row-actions">
        ${!('path' in candidate) ? iconButton('save', `Quantize to ${label}…`, () => host.call('startQuantize', candidate)) : nothing}
        ${iconButton('close', `Remove ${label}`, () => board.remove(entry))}
      </td>
    </tr>`;
  };
  return html`<table class="scores">
    <thead>
      <tr>
        <th scope="col">Candidate</th>
        ${columns.map(({ title, hint }) => html`<th scope="col" title=${hint}>${title}</th>`)}
        <td></td>
      </tr>
    </thead>
    <tbody>
      ${board.entries.map(row)}
    </tbody>
  </table>`;
}

import { html, nothing, type TemplateResult } from 'lit';

import { formatBits, formatBytes, formatPercent } from '../../src/protocol/wording';
import { host } from '../host';
import { iconButton } from '../parts/states';
import type { Entry, Scoreboard } from './scoreboard';

export function scoreTable(board: Scoreboard, tensor: string | undefined): TemplateResult {
  const row = (entry: Entry): TemplateResult => {
    const { candidate, label, shown, score, failure } = entry;
    const here = score?.tensors.find(({ name }) => name === tensor);
    const figures = score
      ? [
          formatBits(score.bitsPerWeight),
          formatBytes(score.bytes),
          formatPercent(score.relativeError),
          here ? formatPercent(here.relativeError) : '–',
        ]
      : ['–', '–', '–', '–'];
    return html`<tr>
      <th scope="row">
        <vscode-checkbox
          title="Show in a pane"
          label=${label}
          .checked=${shown}
          @change=${() => board.show(entry, !shown)}
        ></vscode-checkbox>
      </th>
      ${failure ? html`<td colspan="4" class="failure">${failure}</td>` : figures.map((figure) => html`<td>${figure}</td>`)}
      <td class="row-actions">
        ${'format' in candidate ? iconButton('save', `Quantize to ${label}…`, () => host.call('startQuantize', candidate)) : nothing}
        ${iconButton('close', `Remove ${label}`, () => board.remove(entry))}
      </td>
    </tr>`;
  };
  return html`<table class="scores">
    <thead>
      <tr>
        <th scope="col">Candidate</th>
        <th scope="col" title="Stored bits per quantized weight, scales and zero points included">
          True bits
        </th>
        <th scope="col" title="The weight files on disk">Size</th>
        <th scope="col" title="RMS error over RMS weight, across the quantized tensors">Error</th>
        <th scope="col" title="The same, in the tensor above">This tensor</th>
        <td></td>
      </tr>
    </thead>
    <tbody>
      ${board.entries.map(row)}
    </tbody>
  </table>`;
}

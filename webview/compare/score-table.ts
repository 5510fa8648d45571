import { html, nothing, type TemplateResult } from 'lit';

import { meaningsIn } from '../../src/charts/glossary';
import { type ScoreColumn, scoreColumns } from '../../src/protocol/scores';
import { formatPercent } from '../../src/protocol/wording';
import { host } from '../host';
import { iconButton } from '../parts/states';
import type { Scored, Scoreboard } from './scoreboard';

export function scoreTable(board: Scoreboard, tensor: string | undefined): TemplateResult {
  const inTensor: Omit<ScoreColumn, 'field'> = {
    title: 'This tensor',
    hint: 'The error in the tensor above',
    text: ({ tensors }) =>
      tensors
        .filter(({ name }) => name === tensor)
        .map(({ relativeError }) => formatPercent(relativeError))[0],
  };
  const columns = [...scoreColumns(!!board.text), inTensor];
  const row = (entry: Scored): TemplateResult => {
    const [{ candidate, label, shown, failure }, score] = [entry, board.scoreOf(entry)];
    const cell = ({ text }: typeof inTensor): TemplateResult =>
      html`<td>${(score && text(score)) ?? '–'}</td>`;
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
        ${columns.map(({ title, hint }) => html`<th scope="col"><span class="term" title=${meaningsIn(title) || hint}>${title}</span></th>`)}
        <th scope="col"><span class="unseen">Actions</span></th>
      </tr>
    </thead>
    <tbody>
      ${board.entries.map(row)}
    </tbody>
  </table>`;
}

/** The foot of the metadata page: what Save As would change, and what stands in its way. */

import { html, nothing, type TemplateResult } from 'lit';

import { report } from '../../src/protocol/errors';
import { changeKind, describeChange, type MetadataChange } from '../../src/protocol/metadata';
import { plural } from '../../src/protocol/wording';
import { icon, iconButton, problemList } from '../parts/states';
import { editedKeys, type Editing } from './edits';

const ICONS = { added: 'diff-added', changed: 'diff-modified', removed: 'diff-removed' };

/** The problems of the template that is `shownAbove` stand beside its preview. */
export function pendingChanges(
  { source, outcome = source, edits, revert }: Editing,
  { savedAs, shownAbove, error }: { savedAs?: string; shownAbove?: string; error?: unknown },
): TemplateResult {
  const keys = editedKeys(edits);
  const undo = (key: string): unknown =>
    keys.includes(key) ? iconButton('discard', `Undo the change to ${key}`, () => revert(key)) : nothing;
  const made = (change: MetadataChange): TemplateResult =>
    html`<li class=${changeKind(change)}>
      ${icon(ICONS[changeKind(change)])}<span class="unseen">${changeKind(change)}</span>
      <span class="changed-key">${change.key}</span
      ><span class="muted summary">${describeChange(change)}</span>
      ${undo(change.key)}
    </li>`;
  const refused = (key: string): TemplateResult =>
    html`<li class="error">
      ${icon('error')}<span class="changed-key">${key}</span
      ><span class="muted summary">refused</span>${undo(key)}
    </li>`;
  const refusedKeys = keys.filter(
    (key) =>
      !outcome.changes.some((change) => change.key === key) &&
      outcome.problems.some((problem) => problem.key === key && problem.severity === 'error'),
  );
  const problems = outcome.problems.filter(({ key }) => !key || key !== shownAbove);
  if (error) problems.push({ severity: 'error', message: report(error).message });
  const count = outcome.changes.length + refusedKeys.length;
  const pending = count > 0 ? plural(count, 'pending change') : 'No changes yet';
  return html`${problemList(problems)}
    <section class="pending" aria-label="Pending changes">
      <div class="section-title">
        <h2>${savedAs ? `${plural(count, 'change')} saved in ${savedAs}` : pending}</h2>
        <span class="muted">Save As writes a new file with the same tensors, byte for byte.</span>
      </div>
      ${
        count > 0
          ? html`<ul tabindex="0">
              ${refusedKeys.map(refused)}${outcome.changes.map(made)}
            </ul>`
          : nothing
      }
    </section>`;
}

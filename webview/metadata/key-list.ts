import '../inspector/metadata';

import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';
import { live } from 'lit/directives/live.js';
import { repeat } from 'lit/directives/repeat.js';

import {
  type Assignment,
  isTemplateKey,
  type MetadataEntry,
  VALUE_TYPES,
  type ValueType,
} from '../../src/protocol/metadata';
import { plural } from '../../src/protocol/wording';
import { dropdown } from '../parts/controls';
import { empty, icon, iconButton } from '../parts/states';
import { View } from '../parts/view';
import { type Editing, entryIn, valueOf } from './edits';

/** A file may have 65,536 keys, and each row has a control. */
const MOST_ROWS = 400;

const TYPE_CHOICES = [
  { key: 'infer' as const, label: 'Infer type' },
  ...VALUE_TYPES.map((type) => ({ key: type, label: type })),
];

interface Row {
  key: string;
  /** In the file. */
  old?: MetadataEntry;
  assignment?: Assignment;
}

/** Every key with a control for its type. It emits `template` with the key of a template to open. */
@customElement('ql-key-list')
export class KeyList extends View {
  @property({ attribute: false }) editing!: Editing;
  @state() private search = '';
  @state() private newKey = '';
  @state() private newType: ValueType | 'infer' = 'infer';
  @state() private newValue = '';

  /** New keys come first, beside where they are added. */
  private get rows(): Row[] {
    const { source, edits } = this.editing;
    const assignments = new Map(edits.set?.map((assignment) => [assignment.key, assignment]));
    const added = [...assignments.values()].filter(({ key }) => !entryIn(source, key));
    return [
      ...added.map((assignment) => ({ key: assignment.key, assignment })),
      ...source.metadata.map((old) => ({ key: old.key, old, assignment: assignments.get(old.key) })),
    ];
  }

  protected override render(): TemplateResult {
    const words = this.search.toLowerCase().split(/\s+/);
    // By the value in the file, so that a row does not vanish while it is typed in.
    const rows = this.rows.filter(({ key, old }) => {
      const text = `${key} ${old?.value ?? ''} ${old?.token ?? ''}`.toLowerCase();
      return words.every((word) => text.includes(word));
    });
    return html`<div class="key-tools">
        <vscode-textfield
          class="filter"
          placeholder="Filter keys and values"
          .label=${'Filter'}
          .value=${this.search}
          @input=${(event: Event) => (this.search = valueOf(event))}
        ></vscode-textfield>
        ${this.adder()}
      </div>
      <div class="keys" tabindex="0">
        ${rows.length > 0 ? this.table(rows.slice(0, MOST_ROWS)) : empty('No key matches. Try a shorter filter.')}
        ${rows.length > MOST_ROWS ? empty(`Filter to reach the other ${plural(rows.length - MOST_ROWS, 'key')}.`) : nothing}
      </div>`;
  }

  private adder(): TemplateResult {
    const add = (): void => {
      const key = this.newKey.trim();
      if (!key) return;
      this.editing.assign({
        key,
        type: this.newType === 'infer' ? undefined : this.newType,
        value: this.newValue,
      });
      this.newKey = this.newValue = this.search = '';
    };
    const onKey = (event: KeyboardEvent): void => void (event.key === 'Enter' && add());
    return html`<div class="adder" role="group" aria-label="Add a key">
      <vscode-textfield
        placeholder="New key"
        title="A new key, or key[index] for one item of an array"
        .label=${'New key'}
        .value=${this.newKey}
        @input=${(event: Event) => (this.newKey = valueOf(event))}
        @keydown=${onKey}
      ></vscode-textfield>
      ${dropdown('New type', TYPE_CHOICES, this.newType, (type) => (this.newType = type))}
      <vscode-textfield
        placeholder="Value"
        .label=${'New value'}
        .value=${this.newValue}
        @input=${(event: Event) => (this.newValue = valueOf(event))}
        @keydown=${onKey}
      ></vscode-textfield>
      <vscode-button secondary ?disabled=${!this.newKey.trim()} @click=${add}>Add</vscode-button>
    </div>`;
  }

  private table(rows: Row[]): TemplateResult {
    return html`<table>
      <thead>
        <tr>
          <th scope="col">Key</th>
          <th scope="col">Type</th>
          <th scope="col">Value</th>
          <th scope="col"><span class="unseen">Actions</span></th>
        </tr>
      </thead>
      <tbody>
        ${repeat(
          rows,
          ({ key }) => key,
          (row) => this.row(row),
        )}
      </tbody>
    </table>`;
  }

  private row(row: Row): TemplateResult {
    const { key, old, assignment } = row;
    const { outcome, edits, remove, revert } = this.editing;
    const isRemoved = edits.remove?.includes(key);
    const change = outcome?.changes.find((own) => own.key === key);
    const type = assignment?.type ?? old?.type ?? change?.after?.type;
    const action = old?.lock
      ? html`<span class="lock" role="img" title=${old.lock} aria-label=${`Locked. ${old.lock}`}
          >${icon('lock')}</span
        >`
      : isRemoved || assignment
        ? iconButton('discard', `Undo ${key}`, () => revert(key))
        : iconButton('trash', `Remove ${key}`, () => remove(key));
    return html`<tr class=${isRemoved ? 'removed' : !old ? 'added' : assignment ? 'changed' : ''}>
      <th scope="row">${key.split(/(?<=[._])/).map((part) => html`${part}<wbr />`)}</th>
      <td class="muted">${type}</td>
      <td>
        <div class="value">
          ${isRemoved ? html`<span class="muted">Removed</span>` : this.control(row, type)}
        </div>
      </td>
      <td>${action}</td>
    </tr>`;
  }

  private control({ key, old, assignment }: Row, type: MetadataEntry['type'] | undefined): TemplateResult {
    const { source, outcome, assign } = this.editing;
    const value = assignment?.value ?? old?.value ?? '';
    const set = (text: string): void => assign({ key, type: assignment?.type, value: text });
    if (isTemplateKey(key))
      return html`<button class="link" @click=${() => this.emit('template', key)}>
        Edit ${plural(value.length, 'character')} of Jinja
      </button>`;
    if (old?.isAbridged && old.length && !assignment)
      return html`<ql-array class="metadata" .path=${source.path} .key=${key} .summary=${value}></ql-array>`;
    if (old && !assignment && (old.lock || old.isAbridged || type === 'array[]'))
      return html`<span>${value}</span>`;
    if (type === 'bool' && /^(true|false)$/.test(value))
      return html`<vscode-checkbox
        .checked=${value === 'true'}
        @change=${(event: Event) => set(String((event.target as HTMLInputElement).checked))}
        ><span class="unseen">${key}: </span>${value}</vscode-checkbox
      >`;
    const onInput = (event: Event): void => set(valueOf(event));
    // A field of one line would drop the line breaks.
    if (old?.value.includes('\n'))
      return html`<textarea rows="2" aria-label=${key} .value=${live(value)} @input=${onInput}></textarea>`;
    const isInvalid = outcome?.problems.some(
      (problem) => problem.key === key && problem.severity === 'error',
    );
    const token = isInvalid ? undefined : entryIn(outcome ?? source, key)?.token;
    return html`<vscode-textfield
        .label=${key}
        .value=${value}
        ?invalid=${isInvalid}
        @input=${onInput}
      ></vscode-textfield>
      ${token === undefined ? nothing : html`<span class="special-token" title="An id or a token's text may be typed">${token}</span>`}`;
  }
}

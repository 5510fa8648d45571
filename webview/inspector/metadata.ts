/** A checkpoint's metadata. A long array is fetched only when it is opened, and then only what matches. */

import { Task } from '@lit/task';
import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';
import { repeat } from 'lit/directives/repeat.js';

import type { Inspection } from '../../src/protocol/inspection';
import { host } from '../host';
import { failed } from '../parts/states';
import { View } from '../parts/view';

export function metadataList(path: string, pairs: Inspection['metadata']): TemplateResult {
  const entry = ({ key, value, length }: Inspection['metadata'][number]): TemplateResult =>
    html`<dt>${key}</dt>
      <dd>${length ? html`<ql-array .path=${path} .key=${key} .summary=${value}></ql-array>` : value}</dd>`;
  return html`<dl class="metadata" tabindex="0">${repeat(pairs, ({ key }) => key, entry)}</dl>`;
}

@customElement('ql-array')
export class ArrayValue extends View {
  @property() path = '';
  @property() key = '';
  @property() summary = '';
  @state() private isOpen = false;
  @state() private search = '';

  private readonly items = new Task(this, {
    args: () => [this.isOpen, this.search] as const,
    task: async ([isOpen, search], { signal }) =>
      isOpen ? host.call('items', { path: this.path, key: this.key, search }, { signal }) : undefined,
  });

  protected override render(): TemplateResult {
    return html`<details @toggle=${(event: ToggleEvent) => (this.isOpen = event.newState === 'open')}>
      <summary>${this.summary}</summary>
      ${this.isOpen ? this.contents() : nothing}
    </details>`;
  }

  private contents(): TemplateResult {
    const { value: items, error } = this.items;
    return html`<vscode-textfield
        placeholder="Text or index"
        .label=${`Search ${this.key}`}
        @input=${(event: Event) => (this.search = (event.target as HTMLInputElement).value)}
      ></vscode-textfield>
      <ul tabindex="0">
        ${items?.map(({ index, text }) => html`<li><span class="muted">${index}</span>${text}</li>`)}
      </ul>
      ${error ? failed(error) : items?.length === 0 ? html`<span class="muted">Nothing matches.</span>` : nothing}`;
  }
}

/** What the parts of the form share. */

import { html, type TemplateResult } from 'lit';

import type { RecipePageApi } from '../../src/protocol/page';
import { host } from '../host';

export const editRecipe = (fields: RecipePageApi['editRecipe']['input']): Promise<void> =>
  host.call('editRecipe', fields);

export const question = (title: string, content: TemplateResult): TemplateResult =>
  html`<section class="question" aria-label=${title}>
    <h2>${title}</h2>
    ${content}
  </section>`;

export function checkbox(
  label: string,
  isChecked: boolean,
  change: (isChecked: boolean) => unknown,
): TemplateResult {
  const onChange = (event: Event): unknown => change((event.target as HTMLInputElement).checked);
  return html`<vscode-checkbox label=${label} .checked=${isChecked} @change=${onChange}></vscode-checkbox>`;
}

export const baseName = (file: string): string => file.replace(/.*[/\\]/, '');

/** A problem names its way out by a flag of the command line. These have a control on the page. */
const CONTROLS: [flag: RegExp, words: string][] = [
  [/--fit ([\d.]+\w+)/g, '$1 of memory'],
  [/--context (\d+k?)/g, 'a context of $1'],
  [/--kv-type (\w+)/g, 'a KV cache in $1'],
  [/--no-iq/g, 'Turning off “Allow IQ types”'],
  [/pass --force/g, 'tick “Replace”'],
];

export const inPageWords = (message: string): string =>
  CONTROLS.reduce((text, [flag, words]) => text.replace(flag, words), message);

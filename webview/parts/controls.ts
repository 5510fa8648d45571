import { html, type TemplateResult } from 'lit';
import { keyed } from 'lit/directives/keyed.js';

import { meaningsIn } from '../../src/charts/glossary';
import { icon } from './states';

export interface Choice<Key extends string> {
  key: Key;
  label: string;
  hint?: string;
}

/** One stop for Tab; the arrow keys move between the tabs. */
export function tabs<Key extends string>(
  label: string,
  choices: readonly Choice<Key>[],
  chosen: Key,
  choose: (key: Key) => void,
): TemplateResult {
  const step = (event: KeyboardEvent): void => {
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!direction) return;
    const index =
      (choices.findIndex(({ key }) => key === chosen) + direction + choices.length) % choices.length;
    const tab = (event.currentTarget as HTMLElement).children[index] as HTMLElement;
    tab.focus();
    tab.click();
  };
  return html`<div class="tabs" role="tablist" aria-label=${label} @keydown=${step}>
    ${choices.map(
      ({ key, label, hint }) =>
        html`<button
          role="tab"
          aria-selected=${key === chosen}
          tabindex=${key === chosen ? 0 : -1}
          title=${[hint, meaningsIn(`${label} ${hint}`)].filter(Boolean).join('\n') || label}
          @click=${() => choose(key)}
        >
          ${label}
        </button>`,
    )}
  </div>`;
}

export function dropdown<Key extends string>(
  label: string,
  choices: Choice<Key>[],
  chosen: Key,
  choose: (key: Key) => void,
): unknown {
  const onChange = (event: Event): void => choose((event.target as HTMLSelectElement).value as Key);
  // The control reads its options only once.
  return keyed(
    choices.length,
    html`<vscode-single-select label=${label} ?combobox=${choices.length > 20} @change=${onChange}>
      ${choices.map(({ key, label }) => html`<vscode-option value=${key} ?selected=${key === chosen}>${label}</vscode-option>`)}
    </vscode-single-select>`,
  );
}

export const field = (label: string, hint: string, control: unknown): TemplateResult =>
  html`<span class="field" title=${`${hint}\n${meaningsIn(`${label} ${hint}`)}`.trim()}
    ><span class="muted">${label}</span>${control}</span
  >`;

/** Shows a choice that is made in one of the editor's own pickers. */
export const pickerButton = (value: string, pick: () => unknown): TemplateResult =>
  html`<button class="picker" @click=${pick}>${value}${icon('ellipsis')}</button>`;

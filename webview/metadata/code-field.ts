import { html, type TemplateResult } from 'lit';
import { live } from 'lit/directives/live.js';

import { valueOf } from './edits';

/** A tag that is not closed runs to the end, which also keeps the search linear. */
const TAG = /(\{\{.*?(?:\}\}|$)|\{%.*?(?:%\}|$)|\{#.*?(?:#\}|$))/s;
const CLASSES: Partial<Record<string, string>> = { '{{': 'expression', '{%': 'statement', '{#': 'comment' };

const colourJinja = (text: string): unknown =>
  text.split(TAG).map((part) => html`<span class=${CLASSES[part.slice(0, 2)] ?? ''}>${part}</span>`);

/** A text area of clear letters, over a coloured copy of its text that also gives it its height. */
export function codeField(
  {
    label,
    text,
    isJinja,
    placeholder = '',
  }: { label: string; text: string; isJinja?: boolean; placeholder?: string },
  onInput: (text: string) => void,
): TemplateResult {
  // A text area turns every line break into \n, and would be reset on each render if we did not.
  const shown = text.replace(/\r\n?/g, '\n');
  return html`<div class="code-field">
    <pre aria-hidden="true">${isJinja ? colourJinja(shown) : shown}${'\n'}</pre>
    <textarea
      aria-label=${label}
      placeholder=${placeholder}
      spellcheck="false"
      .value=${live(shown)}
      @input=${(event: Event) => onInput(valueOf(event))}
    ></textarea>
  </div>`;
}

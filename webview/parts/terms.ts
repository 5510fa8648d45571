import { html, type TemplateResult } from 'lit';

import { meaningsIn } from '../../src/charts/glossary';

/** A label, which explains on hover any terms that it has. */
export function term(label: string): TemplateResult | string {
  const meaning = meaningsIn(label);
  return meaning ? html`<span class="term" title=${meaning}>${label}</span>` : label;
}

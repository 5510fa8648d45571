import { html, nothing, type TemplateResult } from 'lit';

import { type ExpertUsage, usageRows } from '../../src/protocol/usage';
import { plural } from '../../src/protocol/wording';
import { exportTable } from '../parts/exports';

/** Above the map of usage: what was counted, and its export. `text` is for a page with no other choice of text. */
export function usageNote(usage?: ExpertUsage, text: unknown = nothing): TemplateResult {
  return html`<div class="map-note">
    ${text}
    <span class="muted">${usage ? plural(usage.tokens, 'token') : nothing}</span>
    ${usage ? exportTable('Expert usage', () => usageRows(usage)) : nothing}
  </div>`;
}

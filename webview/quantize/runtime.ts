import { html, nothing, type TemplateResult } from 'lit';
import { live } from 'lit/directives/live.js';

import type { RuntimeOption } from '../../src/protocol/jobs';
import { sizeText } from './budget';
import { checkbox, editRecipe, question } from './parts';
import type { Planner } from './planner';

/** These name the formats and files of one runtime, and would be obstacles in another. */
const OF_ONE_RUNTIME = 'format menu overrides iq pure tensorTypes splitSize kvType out'.split(' ');

export function runtimeQuestion({ fields, runtimes, allocation }: Planner): TemplateResult {
  const chosen = runtimes.find(({ name }) => name === (fields.runtime ?? allocation?.runtime));
  const choose = ({ name }: RuntimeOption): Promise<void> => {
    // Quantlens runs a model a layer at a time, so it has no memory to fit.
    const hasNoMemory = name === 'quantlens';
    const size =
      hasNoMemory && fields.fit !== undefined && allocation ? sizeText(allocation.bytes) : fields.size;
    return editRecipe({
      runtime: name,
      ...Object.fromEntries(OF_ONE_RUNTIME.map((key) => [key, null])),
      ...(hasNoMemory && { size, fit: null, context: null }),
    });
  };
  const option = (runtime: RuntimeOption): TemplateResult =>
    html`<label title=${runtime.obstacle ?? runtime.description}>
      <input
        type="radio"
        name="runtime"
        .checked=${live(runtime === chosen)}
        ?disabled=${!!runtime.obstacle && runtime !== chosen}
        @change=${() => choose(runtime)}
      />${runtime.title}
    </label>`;
  const others = chosen && chosen.label !== chosen.title ? `${chosen.label}. ` : '';
  const offersIq = chosen?.outputKind === 'gguf' && !fields.menu;
  const allowIq = (isAllowed: boolean): Promise<void> => editRecipe({ iq: isAllowed ? null : false });
  return question(
    'Where will it run?',
    html`<div class="segments" role="radiogroup" aria-label="Runtime">${runtimes.map(option)}</div>
      ${chosen ? html`<p class="hint">${others}${chosen.description}.</p>` : nothing}
      ${offersIq ? checkbox('Allow IQ types: better, but slower on some CPUs', fields.iq !== false, allowIq) : nothing}`,
  );
}

/** What each effort takes of this machine. */

import { html, nothing, type TemplateResult } from 'lit';
import { live } from 'lit/directives/live.js';

import type { EffortPlan } from '../../src/protocol/allocation';
import { hasErrors } from '../../src/protocol/inspection';
import { EFFORT_WORDS, EFFORTS } from '../../src/protocol/recipe';
import { formatBytes, formatDuration } from '../../src/protocol/wording';
import { icon } from '../parts/states';
import { editRecipe, question } from './parts';
import type { Planner } from './planner';

const UNPLANNED: EffortPlan[] = EFFORTS.map((effort) => ({ method: 'auto', effort, problems: [] }));

const effortsOf = ({ costs }: Planner): EffortPlan[] => costs?.efforts ?? UNPLANNED;

export function chosenEffort(planner: Planner): EffortPlan | undefined {
  const { method, fit, effort = 'normal' } = planner.fields;
  const isAuto = method === undefined ? fit !== undefined : method === 'auto';
  return effortsOf(planner).find((plan) => plan.effort === (isAuto ? effort : undefined));
}

export function effortQuestion(planner: Planner): TemplateResult {
  const chosen = chosenEffort(planner);
  const figure = (value: number | undefined, format: (value: number) => string): TemplateResult =>
    html`<td>${value === undefined ? (planner.costs ? '–' : '…') : format(value)}</td>`;
  const row = (plan: EffortPlan): TemplateResult => {
    const { method, effort, seconds, memoryBytes, diskBytes, problems } = plan;
    const obstacle = problems.find(({ severity }) => severity === 'error')?.message;
    const choose = (): unknown => plan !== chosen && editRecipe({ method, effort });
    return html`<tr class=${plan === chosen ? 'chosen' : ''} title=${obstacle ?? nothing}>
      <th scope="row">
        <label>
          <input type="radio" name="effort" .checked=${live(plan === chosen)} @change=${choose} />
          ${effort ? EFFORT_WORDS[effort].label : method}
          ${hasErrors(problems) ? html`<span class="error" role="img" aria-label="It cannot run">${icon('error')}</span>` : nothing}
        </label>
      </th>
      ${figure(seconds, (own) => `~${formatDuration(own)}`)} ${figure(memoryBytes, formatBytes)}
      ${figure(diskBytes, formatBytes)}
    </tr>`;
  };
  const detail = chosen?.effort ? EFFORT_WORDS[chosen.effort].detail : 'The method that the recipe names';
  return question(
    'How long may it take?',
    html`<table class="scores efforts" aria-busy=${!planner.isSettled && !planner.error}>
        <thead>
          <tr>
            <th scope="col">Effort</th>
            <th scope="col" title=${chosen?.device ? `An estimate. Device: ${chosen.device}` : nothing}>
              Time
            </th>
            <th scope="col">Memory</th>
            <th scope="col" title="The result, and what the job keeps in the cache as it runs">Disk</th>
          </tr>
        </thead>
        <tbody>
          ${effortsOf(planner).map(row)}
        </tbody>
      </table>
      <p class="hint">${detail}.</p>`,
  );
}

/** The budget: the memory that the runtime may take, the size of the weights, or their bits. */

import { html, nothing, type TemplateResult } from 'lit';
import { guard } from 'lit/directives/guard.js';
import { keyed } from 'lit/directives/keyed.js';
import { live } from 'lit/directives/live.js';

import type { Allocation } from '../../src/protocol/allocation';
import { type Footprint, LONGEST_CONTEXT, parseContext } from '../../src/protocol/fit';
import { BUDGET_KEYS } from '../../src/protocol/recipe';
import { formatBytes, parseSize } from '../../src/protocol/wording';
import { type Choice, dropdown, tabs } from '../parts/controls';
import { term } from '../parts/terms';
import { editRecipe, question } from './parts';
import type { Planner } from './planner';

type Unit = (typeof BUDGET_KEYS)[number];

const UNITS: Choice<Unit>[] = [
  { key: 'fit', label: 'Memory', hint: 'The weights, the KV cache and the buffers of the runtime together' },
  { key: 'size', label: 'File size' },
  { key: 'bits', label: 'Bits per weight' },
];

/** The place of the last of so many significant digits. */
const stepOf = (bytes: number, digits: number): number =>
  10 ** Math.max(0, Math.floor(Math.log10(bytes)) + 1 - digits);

/** As a person would write it in a recipe, rounded up. */
export function sizeText(bytes: number, digits = 3): string {
  const step = stepOf(bytes, digits);
  const rounded = step * Math.ceil(bytes / step);
  const power = Math.min(4, Math.floor(Math.log10(rounded) / 3));
  return `${Number((rounded / 1000 ** power).toPrecision(digits))}${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

const bitsAbove = (bits: number): number => Math.ceil(100 * bits) / 100;
const contextText = (tokens: number): string => (tokens % 1024 === 0 ? `${tokens / 1024}k` : String(tokens));

export const setBudget = (unit: Unit, value?: number | string): Promise<void> =>
  editRecipe({ bits: null, size: null, fit: null, [unit]: value ?? null });

/** `parse` gives nothing for a text that will not do, which then stays out of the recipe. */
function entry<Value>(
  label: string,
  shown: string,
  example: string,
  parse: (text: string) => Value | undefined,
  set: (value: Value) => unknown,
): TemplateResult {
  const onChange = (event: Event): void => {
    const input = event.target as HTMLInputElement;
    const value = parse(input.value.trim());
    input.setCustomValidity(value === undefined ? 'invalid' : '');
    if (value !== undefined) set(value);
  };
  const clear = (event: Event): void => (event.target as HTMLInputElement).setCustomValidity('');
  return html`<label class="entry">
    <span class="muted">${label}</span>
    <input type="text" spellcheck="false" .value=${shown} @change=${onChange} @input=${clear} />
    <span class="complaint" role="alert">Such as ${example}</span>
  </label>`;
}

const asSize = (text: string): string | undefined => (parseSize(text) ? text : undefined);
const asBits = (text: string): number | undefined =>
  Number(text) > 0 && Number(text) <= 64 ? Number(text) : undefined;

function asContext(text: string): number | undefined {
  const tokens = parseContext(text);
  return tokens && tokens <= LONGEST_CONTEXT ? tokens : undefined;
}

export function budgetQuestion(planner: Planner): TemplateResult {
  const { fields, allocation } = planner;
  const unit = BUDGET_KEYS.find((key) => fields[key] !== undefined) ?? 'size';
  const footprint = allocation?.footprint;
  const units = UNITS.filter(({ key }) => key !== 'fit' || unit === 'fit' || footprint);
  /** What keeps the recipe where it is, in another unit. */
  const equivalent = (other: Unit): number | string | undefined => {
    if (other === 'fit') return footprint && sizeText(footprint.totalBytes, 2);
    return (
      allocation && (other === 'size' ? sizeText(allocation.bytes) : bitsAbove(allocation.bitsPerWeight))
    );
  };
  const changeUnit = (other: Unit): void => {
    // A recipe that cannot be planned has no equivalent, and loses its budget.
    if (other !== unit) void setBudget(other, equivalent(other));
  };
  const value = { ...fields, ...planner.trial }[unit] ?? equivalent(unit) ?? '';
  const shown = typeof value === 'number' && unit !== 'bits' ? sizeText(value) : String(value);
  const set = (typed: number | string): Promise<void> => setBudget(unit, typed);
  const amount =
    unit === 'bits'
      ? entry('At most', shown, '4.25', asBits, set)
      : entry(unit === 'fit' ? 'Fit in' : 'At most', shown, '4GB', asSize, set);
  return question(
    'How large may it be?',
    html`${tabs('Budget', units, unit, changeUnit)}
      <div class="entries">${keyed(unit, amount)} ${footprint ? servingEntries(footprint) : nothing}</div>
      ${unit !== 'fit' && allocation ? slider(planner, allocation, unit) : nothing}
      ${footprint ? memoryBar(footprint) : nothing}`,
  );
}

function servingEntries({ context, kvType, kvTypes }: Footprint): TemplateResult {
  const types = kvTypes.map((key) => ({ key, label: key }));
  const setType = (chosen: string): unknown => editRecipe({ kvType: chosen === kvTypes[0] ? null : chosen });
  return html`${entry('Context', contextText(context), '8k', asContext, (tokens) => editRecipe({ context: tokens }))}
  ${
    types.length > 1
      ? html`<span class="entry"
          ><span class="muted">${term('KV cache')}</span
          >${keyed(`${kvType} ${kvTypes.join()}`, dropdown('KV cache', types, kvType, setType))}</span
        >`
      : nothing
  }`;
}

function slider(planner: Planner, allocation: Allocation, unit: 'size' | 'bits'): TemplateResult {
  const measure = unit === 'bits' ? 'bitsPerWeight' : 'bytes';
  const { points = [] } = planner.frontier ?? {};
  const [least = 0, most = 0] = [points[0], points.at(-1)].map((end) => end?.[measure]);
  const step = unit === 'bits' ? 0.01 : stepOf(most, 3);
  const [low, high] = [least, most].map((end) => (step * Math.ceil(end / step)).toFixed(2));
  const budget = planner.fields[unit];
  const position = (typeof budget === 'string' ? parseSize(budget) : budget) ?? allocation[measure];
  const valueOf = (event: Event): number | string => {
    const { valueAsNumber } = event.target as HTMLInputElement;
    return unit === 'bits' ? valueAsNumber : sizeText(valueAsNumber);
  };
  return html`<input
    type="range"
    aria-label="Budget"
    min=${low}
    max=${high}
    step=${step}
    ?disabled=${least === most}
    .value=${guard([low, high, planner.draft], () => live(String(position)))}
    @input=${(event: Event) => planner.preview({ [unit]: valueOf(event) })}
    @change=${(event: Event) => setBudget(unit, valueOf(event))}
  />`;
}

function memoryBar(footprint: Footprint): TemplateResult {
  const { runtime, basis, weightBytes, kvBytes, bufferBytes, totalBytes, limitBytes, spareBytes } = footprint;
  const parts = [
    { kind: 'weights', label: 'Weights', bytes: weightBytes },
    { kind: 'cache', label: 'KV cache', bytes: kvBytes },
    { kind: 'buffers', label: 'Buffers', bytes: bufferBytes },
    ...(spareBytes === undefined || spareBytes < 0
      ? []
      : [{ kind: 'spare', label: 'Left', bytes: spareBytes }]),
  ];
  const excess = spareBytes !== undefined && spareBytes < 0 ? -spareBytes : 0;
  const whole = Math.max(totalBytes, limitBytes ?? 0);
  const wide = (bytes: number): string => `width: ${(100 * bytes) / whole}%`;
  const key = (kind: string, label: string, bytes: number): TemplateResult =>
    html`<div>
      <dt><span class="dab ${kind}"></span>${label}</dt>
      <dd>${formatBytes(bytes)}</dd>
    </div>`;
  return html`<div class="memory">
    <p class="hint" title=${basis}>
      It takes <strong>${formatBytes(totalBytes)}</strong> to run in ${runtime}.
    </p>
    <div class="bar" aria-hidden="true">
      ${parts.map(({ kind, bytes }) => html`<span class=${kind} .style=${wide(bytes)}></span>`)}
      ${excess ? html`<span class="excess" .style=${wide(excess)}></span>` : nothing}
    </div>
    <dl>
      ${parts.map(({ kind, label, bytes }) => key(kind, label, bytes))}
      ${excess ? key('excess', 'Too much', excess) : nothing}
    </dl>
  </div>`;
}

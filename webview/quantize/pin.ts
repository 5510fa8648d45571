import { html, nothing, type TemplateResult } from 'lit';
import { keyed } from 'lit/directives/keyed.js';

import { significant } from '../../src/charts/numbers';
import type { Allocation } from '../../src/protocol/allocation';
import type { Override } from '../../src/protocol/recipe';
import { tensorTitle } from '../model/overview';
import { dropdown, field } from '../parts/controls';
import { term } from '../parts/terms';
import { editRecipe } from './parts';

const AUTOMATIC = 'automatic';
const KEEP = 'keep';

/** A pin is an override whose pattern is the tensor's whole name. */
export function pinControl(
  tensor: Allocation['tensors'][number],
  menu: string[],
  overrides: Override[] = [],
): TemplateResult {
  const pinned = overrides.findLast(({ pattern }) => pattern === tensor.name)?.format;
  const formats = new Set([...menu, ...(pinned && pinned !== KEEP ? [pinned] : [])]);
  const choices = [
    { key: AUTOMATIC, label: tensor.isPinned && !pinned ? 'By a pattern' : 'Automatic' },
    ...[...formats].map((key) => ({ key, label: key })),
    { key: KEEP, label: 'Unquantized' },
  ];
  const choose = (format: string): unknown => {
    const all = [
      ...overrides.filter(({ pattern }) => pattern !== tensor.name),
      ...(format === AUTOMATIC ? [] : [{ pattern: tensor.name, format }]),
    ];
    return editRecipe({ overrides: all.length > 0 ? all : null });
  };
  const control = keyed(
    `${tensor.name} ${pinned} ${menu.join()}`,
    dropdown('Pin to', choices, pinned ?? AUTOMATIC, choose),
  );
  const { predictedKl } = tensor;
  return html`${tensorTitle(tensor)}
    <div class="section-title pin">
      ${field('Pin to', 'The other tensors make up the difference', control)}
      ${predictedKl === undefined ? nothing : html`<span class="muted">${term('predicted KL')} ${significant(predictedKl, 2)}</span>`}
    </div>`;
}

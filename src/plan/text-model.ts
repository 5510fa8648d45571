/** What GGUF and MLX have in common: each holds the text model alone, and each has MXFP4. */

import { type Model, type ModelWeight, nameParts } from '../loading/model';
import { UNUSED } from '../loading/roles';
import type { Problem } from '../protocol/inspection';
import { plural, someOf } from '../protocol/wording';

/** gpt-oss was trained in it, so more bits would gain nothing. */
export const isReleasedInMxfp4 = (weight: ModelWeight): boolean =>
  weight.kind === 'packed' &&
  weight.module?.expert !== undefined &&
  nameParts(weight.parts) === 'mxfp4' &&
  !weight.rotations?.length &&
  !weight.fitted?.length &&
  !weight.reorders &&
  !weight.residual;

/** Buffers that a model can make again. */
const DERIVED = /^rope_|inv_freq$|attn\.(masked_)?bias$/;

export function leftOutOfText({ path, weights }: Model, written: readonly ModelWeight[]): Problem[] {
  const used = new Set(written);
  const others = weights.filter(
    (weight) => !used.has(weight) && !DERIVED.test(weight.name) && weight.whyKept !== UNUSED,
  );
  const towers = [...new Set(others.flatMap(({ place }) => place?.tower?.toLowerCase() ?? []))];
  const among = towers.length > 0 ? `, its ${towers.join(' and its ')} among them` : '';
  const message = `${plural(others.length, 'tensor')} of ${path} are no part of its text model, and are left out${among}: ${someOf(others.map(({ name }) => name))}.`;
  return others.length > 0 ? [{ severity: 'warning', message }] : [];
}

import { badInput } from '../../protocol/errors';
import { formatShape } from '../../protocol/wording';
import type { Model, ModelWeight } from '../model';
import type { Adapter } from './adapter';
import type { Change } from './changes';

/** `wanted` is what the adapter takes the base's `found` to be. */
export function misfit(
  base: Model,
  adapter: Adapter,
  change: Change,
  wanted: number[],
  found?: ModelWeight,
): Error {
  const cause = found
    ? `is for a tensor of ${formatShape(wanted)}, and ${found.name} of ${base.path} is ${formatShape(found.dimensions)}`
    : `fits no weight of ${base.path}, which has no ${change.name}`;
  const named = adapter.lora.base_model_name_or_path;
  return badInput(
    `${change.stored[0].name} of ${adapter.path} ${cause}. Give the base that the adapter was trained on${named ? `, ${named}` : ''}. If this is it, then training added to the model: merge it with PEFT.`,
  );
}

/** An adapter without its base, seen as the changes that it would make. */

import type { Checkpoint, DenseWeight } from '../../checkpoint/checkpoint';
import { badInput } from '../../protocol/errors';
import { itemAt } from '../../protocol/lists';
import { type Matrix, stacked } from '../../tensor/matrix';
import { indexWeights, type Model, type ModelWeight } from '../model';
import { withRoles } from '../roles';
import { adapterIn } from './adapter';
import type { Change } from './changes';
import { multipliedOut } from './low-rank';

/** Each pair of factors is one weight: their scaled product, under the name of what it is added to. */
export async function adapterAlone(checkpoint: Checkpoint): Promise<Model> {
  const adapter = await adapterIn(checkpoint);
  const base = adapter.lora.base_model_name_or_path;
  const refusal = `${adapter.path} is a LoRA adapter${base ? ` for ${base}` : ''}, not a whole model. Give its base as the checkpoint, and add --adapter ${adapter.path}. In the editor, Quantize… asks for the base.`;
  const model: Model = {
    ...adapter,
    ...indexWeights(adapter.changes.flatMap(weightsOf)),
    layout: 'peft',
    config: undefined,
    architecture: badInput(refusal),
    undecoded: refusal,
    knowsLayers: false,
    isDecoder: false,
    adapter,
  };
  return withRoles(model);
}

export const expertName = (stack: string, expert: number): string =>
  stack.replace(/\w+$/, (projection) => `${expert}.${projection}.weight`);

function weightsOf(change: Change): ModelWeight[] {
  const [first] = change.stored;
  const entries = change.stored.flatMap((tensor) => tensor.entries);
  const view = (name: string, values: Matrix): DenseWeight => {
    const { shape } = values;
    return {
      kind: 'dense',
      name,
      dtype: first.dtype,
      dimensions: [shape.rows, shape.columns],
      shape,
      entries,
      values,
    };
  };
  switch (change.kind) {
    case 'matrix': {
      const { name, magnitude } = change;
      const lengths = magnitude
        ? [{ ...magnitude, name: name.replace(/weight$/, 'lora_magnitude_vector') }]
        : [];
      return [view(name, multipliedOut(change.lowRank)), ...lengths];
    }
    case 'stack': {
      const { name, experts } = change;
      const share = entries.map((entry) => ({ ...entry, bytes: entry.bytes / experts.length }));
      const members = experts.map((lowRank, expert) => ({
        ...view(expertName(name, expert), multipliedOut(lowRank)),
        entries: share,
      }));
      const dimensions = [experts.length, ...itemAt(members, 0).dimensions];
      return [{ ...view(name, stacked(members.map(({ values }) => values))), dimensions, members }];
    }
    case 'bias':
      return [{ ...first, name: change.name.replace(/bias$/, 'lora_B.bias') }];
    case 'tokens':
      return [{ ...first, name: change.name.replace(/weight$/, 'trainable_tokens_delta') }];
    case 'saved':
      // The name of a tensor that has factors too is taken by their product.
      return [
        {
          ...first,
          name: first.name.includes('.base_layer.')
            ? change.name.replace(/\w+$/, 'base_layer.$&')
            : change.name,
        },
      ];
  }
}

/** The small Gemma 4 models look up an embedding for each layer, and each layer lets its own in through a gate. */

import * as f from '../../tensor/differentiable';
import type { PerLayerInputs } from '../architecture';
import type { Scope } from '../scope';
import type { Slot } from '../state';
import { type Mixer, splitInput, throughInner, withoutHeads } from './mixer';

/** `slot` has `width` columns for each layer. */
export function perLayerInputs(root: Scope, vocabSize: number, slot: Slot, width: number): PerLayerInputs {
  const { hiddenSize } = root;
  const table = root.embedding('model.embed_tokens_per_layer', 'per_layer_token_embd', {
    rows: vocabSize,
    columns: slot.width,
  });
  const projection = root.linear('model.per_layer_model_projection', 'per_layer_model_proj', {
    rows: slot.width,
    columns: hiddenSize,
  });
  const norm = root.norm('model.per_layer_projection_norm', 'per_layer_proj_norm', width);
  return {
    table,
    modules: [projection, norm],
    slot,
    combine(ops, lookedUp, embedded) {
      const projected = ops.norm(norm, f.scale(ops.linear(projection, embedded), hiddenSize ** -0.5));
      return f.scale(f.add(projected, f.scale(lookedUp, Math.sqrt(width))), Math.SQRT1_2);
    },
  };
}

/** `slot` is this layer's part. */
export function perLayerGate(layer: Scope, slot: Slot, activation: f.Activation): Mixer {
  const { hiddenSize } = layer;
  const gate = layer.linear('per_layer_input_gate', 'inp_gate', { rows: slot.width, columns: hiddenSize });
  const output = layer.linear('per_layer_projection', 'proj', { rows: hiddenSize, columns: slot.width });
  return {
    title: 'Per-layer input',
    modules: [gate, output],
    ...throughInner(
      [gate],
      {
        kind: 'hidden',
        heads: withoutHeads(slot.width),
        folds: { scale: "its input is a gate times the layer's embedding, which no factor passes through" },
        activation(ops, input) {
          const { x, beside } = splitInput(input, hiddenSize);
          if (!beside) throw new Error(`${gate.name} was not given its embedding.`);
          return f.gate(ops.linear(gate, x), activation, beside);
        },
      },
      output,
      slot,
    ),
    hyperparameters: {},
    traits: { 'activation function': activation },
  };
}

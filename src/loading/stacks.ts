/** Experts that a folder stores as two tensors for each layer, seen as the matrices that a fine-tune would store. */

import { denseWeight } from '../checkpoint/open';
import { itemAt } from '../protocol/lists';
import { folderName, holdsFloats, type ModelWeight } from './model';

const GATE_UP = /(?<=experts\.)gate_up_proj$/;

/** Takes apart `gate_up_proj`, [experts, 2 × intermediate, hidden], and `down_proj`, [experts, hidden, intermediate]. */
export function withExpertsApart(weights: ModelWeight[]): ModelWeight[] {
  const byName = new Map(weights.map((weight) => [folderName(weight), weight]));
  const apart = new Map<ModelWeight, ModelWeight>();
  for (const [name, gateUp] of byName) {
    const down = GATE_UP.test(name) && byName.get(name.replace(GATE_UP, 'down_proj'));
    // Experts with biases are gpt-oss's, whose gate and up are interleaved.
    if (!down || byName.has(`${name}_bias`) || ![gateUp, down].every(isPlainStack)) continue;
    const [experts = 0, hidden, intermediate = 0] = down.dimensions;
    if (String(gateUp.dimensions) !== String([experts, 2 * intermediate, hidden])) continue;
    apart.set(gateUp, unstacked(gateUp, ['gate_proj', 'up_proj']));
    apart.set(down, unstacked(down, ['down_proj']));
  }
  return weights.map((weight) => apart.get(weight) ?? weight);
}

const isPlainStack = (weight: ModelWeight): boolean =>
  weight.kind === 'dense' && !!weight.isVerbatim && weight.dimensions.length === 3 && holdsFloats(weight);

/** Each matrix is a run of the stack's bytes, so nothing is copied. */
function unstacked(weight: ModelWeight, projections: string[]): ModelWeight {
  const { dimensions } = weight;
  const [experts = 0, rows = 0, columns = 0] = dimensions;
  const name = folderName(weight);
  const prefix = name.slice(0, name.lastIndexOf('.'));
  const names = Array.from({ length: experts }, (_, expert) =>
    projections.map((projection) => `${prefix}.${expert}.${projection}.weight`),
  ).flat();

  const entry = itemAt(weight.entries, 0);
  const bytes = entry.bytes / names.length;
  const stack = { name, dimensions, members: names };
  const members = names.map((member, index) => ({
    ...denseWeight({
      ...entry,
      name: member,
      dimensions: [rows / projections.length, columns],
      offset: entry.offset + index * bytes,
      bytes,
    }),
    stack,
  }));
  return { ...weight, members };
}

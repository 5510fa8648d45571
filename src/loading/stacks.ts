/** Experts that a folder stores as a few tensors for each layer, seen as the matrices that a fine-tune would store. */

import { group, range } from 'd3-array';

import type { Weight } from '../checkpoint/checkpoint';
import { readColumns } from '../checkpoint/containers/entry';
import { denseWeight } from '../checkpoint/open';
import { rowsOfPacked } from '../checkpoint/row-views';
import { stackingOf } from '../model/families';
import { NUMBERED_NAMES, USUAL_NAMES } from '../model/mixers/mlp';
import { sameShape, type Shape } from '../protocol/geometry';
import { itemAt } from '../protocol/lists';
import { gatherColumns, indices } from '../tensor/algebra';
import type { Matrix } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import { folderName, holdsFloats, type ModelWeight, type Stack } from './model';

export const takesOnlyStacks = (modelType?: string): boolean => !!stackingOf(modelType).isRequired;

export function withPublishedName(name: string, modelType?: string): string {
  const { publishedBlock } = stackingOf(modelType);
  return publishedBlock ? name.replace('.mlp.', `.${publishedBlock}.`) : name;
}

const DOWN = /(?<=experts\.)down_proj$/;

/**
 * Takes apart `gate_up_proj`, [experts, 2 × intermediate, hidden], or `up_proj` where there is no gate, and
 * `down_proj`, [experts, hidden, intermediate]. Some families store each expert transposed, and gpt-oss has biases.
 */
export function withExpertsApart(weights: ModelWeight[], modelType = ''): ModelWeight[] {
  const byName = new Map(weights.map((weight) => [folderName(weight), weight]));
  const { isNumbered, isInterleaved = false } = stackingOf(modelType);
  const { gate, up, down } = isNumbered ? NUMBERED_NAMES : USUAL_NAMES;
  const apart = new Map<ModelWeight, ModelWeight>();
  for (const [name, second] of byName) {
    if (!DOWN.test(name) || name.includes('shared_experts')) continue;
    const gated = byName.get(name.replace(DOWN, 'gate_up_proj'));
    const first = gated ?? byName.get(name.replace(DOWN, 'up_proj'));
    if (!first || ![first, second].every(isMatrixStack)) continue;
    const projections = gated ? [gate, up] : [up];
    const isTransposed = liesTransposed(first, second, projections.length);
    // Nothing but the family tells interleaved halves from whole ones.
    const isKnown = isInterleaved || !byName.has(`${name}_bias`);
    if (isTransposed === undefined || !isKnown) continue;
    for (const [stack, own] of [
      [first, projections],
      [second, [down]],
    ] as const) {
      const interleaves = isInterleaved && own.length > 1;
      // MXFP4's blocks lie along the rows, so gpt-oss's releases are [out, in], and its floats are not.
      const layout = { isTransposed: isTransposed || isInterleaved, isInterleaved: interleaves };
      apart.set(stack, unstacked(stack, own, layout, isTransposed));
      const biases = byName.get(`${folderName(stack)}_bias`);
      if (biases && isPlain(biases))
        apart.set(biases, unstacked(biases, own, { isInterleaved: interleaves }));
    }
  }
  return withTheirStacks(
    weights.map((weight) => apart.get(weight) ?? weight),
    modelType,
  );
}

const isPlain = (weight: ModelWeight): boolean =>
  weight.kind === 'dense' && !!weight.isVerbatim && holdsFloats(weight);

const isMatrixStack = (weight: ModelWeight): boolean =>
  weight.dimensions.length === 3 && (isPlain(weight) || (weight.kind === 'packed' && !!weight.loadRows));

/** Nothing, if the two do not fit together either way round. */
function liesTransposed(first: Weight, second: Weight, projections: number): boolean | undefined {
  const [experts = 0, rows = 0, columns = 0] = second.dimensions;
  if (String(first.dimensions) === String([experts, projections * columns, rows])) return false;
  const fitsTransposed = String(first.dimensions) === String([experts, columns, projections * rows]);
  return fitsTransposed && first.kind === 'dense' && second.kind === 'dense' ? true : undefined;
}

type Layout = Pick<Stack, 'isTransposed' | 'isInterleaved'>;

/** `shape` is that of one member, [out, in]. A bias has one row. */
function stackOf(
  name: string,
  experts: number,
  projections: readonly string[],
  shape: Shape,
  layout: Layout,
): Stack {
  const isBias = name.endsWith('_bias');
  const members = range(experts).flatMap((expert) =>
    projections.map((projection) =>
      name.replace(/\w+$/, `${expert}.${projection}.${isBias ? 'bias' : 'weight'}`),
    ),
  );
  const matrix = [projections.length * shape.rows, shape.columns];
  const ofEach = isBias
    ? [projections.length * shape.columns]
    : layout.isTransposed
      ? matrix.toReversed()
      : matrix;
  return { name, dimensions: [experts, ...ofEach], members, ...layout };
}

/** Nothing is read or copied. `layout` is that of the stack in floats, and `isTransposed` of this one. */
function unstacked(
  weight: ModelWeight,
  projections: readonly string[],
  layout: Layout,
  isTransposed = false,
): ModelWeight {
  const [experts = 0, ...ofEach] = weight.dimensions;
  const [outputs = 0, inputs] = isTransposed ? ofEach.toReversed() : ofEach;
  const count = outputs / projections.length;
  const shape = inputs === undefined ? { rows: 1, columns: count } : { rows: count, columns: inputs };
  const stack = stackOf(folderName(weight), experts, projections, shape, layout);
  const outputsOf = projections.map((_, part) =>
    indices(count).map((output) =>
      layout.isInterleaved ? output * projections.length + part : part * count + output,
    ),
  );
  // Element `index` of `parts` equal runs of the stack's bytes.
  const run = (name: string, index: number, parts: number, dimensions: number[]): Weight['entries'] =>
    weight.entries.map((entry) => ({
      ...entry,
      name,
      dimensions,
      offset: entry.offset + (index * entry.bytes) / parts,
      bytes: entry.bytes / parts,
    }));

  const memberAt = (name: string, index: number): Weight => {
    const expert = Math.floor(index / projections.length);
    const own = itemAt(outputsOf, index % projections.length);
    const dimensions = inputs === undefined ? [count] : [count, inputs];
    // Where its numbers are no run of bytes, this still tells its size.
    const entries = run(name, index, stack.members.length, dimensions);
    if (weight.kind === 'packed')
      return {
        ...rowsOfPacked(
          weight,
          own.map((row) => expert * outputs + row),
        ),
        name,
        entries,
      };
    const plain = denseWeight(itemAt(entries, 0));
    if (!isTransposed && !layout.isInterleaved) return plain;
    const stored = itemAt(run(name, expert, experts, ofEach), 0);
    // A member's outputs are columns of what is stored. A bias has them all in its one row.
    const read: Matrix['read'] = async ({ start, end }) => {
      const columns = inputs === undefined ? own : own.subarray(start, end);
      const first = itemAt(columns, 0);
      using strip = await readColumns(stored, { start: first, end: itemAt(columns, columns.length - 1) + 1 });
      return scoped(() => {
        const picked = gatherColumns(
          strip,
          columns.map((column) => column - first),
        );
        return inputs === undefined ? picked : picked.transpose();
      });
    };
    return { ...plain, values: { shape, read }, isVerbatim: false };
  };
  return { ...weight, members: stack.members.map((name, index) => ({ ...memberAt(name, index), stack })) };
}

/** Quantized experts are stored apart. Where transformers needs it, this tells each the stack that it goes back into as floats. */
export function withTheirStacks(weights: ModelWeight[], modelType = ''): ModelWeight[] {
  const { isRequired, isInterleaved = false } = stackingOf(modelType);
  if (!isRequired) return weights;
  const stackNameOf = (weight: ModelWeight): string | undefined => {
    const [, prefix, projection, suffix] =
      /^(.*experts\.)\d+\.(gate|up|down)_proj\.(weight|bias)$/.exec(folderName(weight)) ?? [];
    return (
      prefix &&
      `${prefix}${projection === 'down' ? 'down' : 'gate_up'}_proj${suffix === 'bias' ? '_bias' : ''}`
    );
  };
  const stacks = new Map<ModelWeight, Stack>();
  const loose = weights.flatMap((weight) => weight.members ?? weight).filter(({ stack }) => !stack);
  for (const [name, found] of group(loose, stackNameOf)) {
    if (!name) continue;
    const projections = name.includes('gate_up_proj') ? ['gate_proj', 'up_proj'] : ['down_proj'];
    const { shape } = itemAt(found, 0);
    const stack = stackOf(name, Math.ceil(found.length / projections.length), projections, shape, {
      isTransposed: isInterleaved && !name.endsWith('_bias'),
      isInterleaved: isInterleaved && projections.length > 1,
    });
    const present = new Set(found.filter((weight) => sameShape(weight.shape, shape)).map(folderName));
    if (stack.members.every((member) => present.has(member)))
      for (const weight of found) stacks.set(weight, stack);
  }
  const withStack = (weight: ModelWeight): ModelWeight =>
    weight.members
      ? { ...weight, members: weight.members.map(withStack) }
      : stacks.has(weight)
        ? { ...weight, stack: stacks.get(weight) }
        : weight;
  return stacks.size > 0 ? weights.map(withStack) : weights;
}

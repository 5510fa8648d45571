/** Adds an adapter's changes to the weights of its base, as views that are computed a band at a time. */

import type { DenseWeight } from '../../checkpoint/checkpoint';
import { badInput } from '../../protocol/errors';
import { area, sameShape } from '../../protocol/geometry';
import type { Problem } from '../../protocol/inspection';
import { itemAt } from '../../protocol/lists';
import { bands, type Matrix, readAll, stacked } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { COLUMN, ROW, Tensor } from '../../tensor/tensor';
import { findWeight, indexWeights, type Model, type ModelWeight } from '../model';
import type { Adapter } from './adapter';
import type { Change, MatrixChange, StackChange } from './changes';
import { MERGE_WITH_PEFT } from './config';
import { mergedDtype, valuesOf, withValues } from './dense';
import { alternateRowsOf, type LowRank, multipliedOut, rowsOf, shapeOf, transposedChange } from './low-rank';
import { misfit } from './misfit';
import { isHead, tiedEmbedding } from './saved';

interface Update {
  weight: ModelWeight;
  apply(values: Matrix): Matrix;
}

/** Makes the error for a change that is meant for a tensor of these dimensions. */
type Refuse = (wanted: number[], found?: ModelWeight) => Error;

/** After weights have roles, when each is [out, in] as B·A is. */
export function withUpdates(base: Model, adapter: Adapter): Model {
  const merged = new Map<ModelWeight, ModelWeight>();
  const problems: Problem[] = [];
  const tied = tiedEmbedding(base);
  for (const change of adapter.changes) {
    const target = findWeight(base, change.name) ?? (isHead(change.name) ? tied : undefined);
    if (change.kind === 'matrix' && tied && target === tied)
      problems.splice(0, 1, tiedProblem(base, adapter));
    const refuse: Refuse = (wanted, found) => misfit(base, adapter, change, wanted, found);
    for (const update of updatesBy(change, target, base, adapter, refuse)) {
      const { weight } = update;
      const values = update.apply(valuesOf(merged.get(weight) ?? weight));
      merged.set(weight, withValues(weight, values, mergedDtype(base, weight)));
    }
  }
  const decoded = [...merged.keys()].filter(({ kind }) => kind === 'packed');
  if (decoded.length > 0)
    problems.push({
      severity: 'warning',
      message: `${base.path} is quantized, so the adapter is added to the decoded values of ${decoded.length} of its weights, which are floats from then on. Merge into the original if you have it.`,
    });

  const listed = base.listed.map((weight) => {
    if (!weight.members?.some((member) => merged.has(member))) return merged.get(weight) ?? weight;
    const members = weight.members.map((member) => merged.get(member) ?? member);
    return withValues({ ...weight, members }, stacked(members.map(valuesOf)), mergedDtype(base, weight));
  });
  return { ...base, ...indexWeights(listed), problems: [...base.problems, ...problems] };
}

const tiedProblem = (base: Model, adapter: Adapter): Problem => ({
  severity: 'warning',
  message: `${adapter.path} has a LoRA on the embedding or the head, which are one tensor in ${base.path}. As in PEFT's merge_and_unload, each change goes into both, so the merged model is not the one that was trained. To keep them apart, give a base with a head of its own and "tie_word_embeddings": false.`,
});

function updatesBy(
  change: Change,
  weight: ModelWeight | undefined,
  base: Model,
  adapter: Adapter,
  refuse: Refuse,
): Update[] {
  if (change.kind === 'saved') return [];
  if (change.kind === 'stack') return stackUpdates(change, weight, base, refuse);
  if (change.kind === 'matrix') return [matrixUpdate(change, weight, base, adapter, refuse)];
  const [stored] = change.stored;
  if (change.kind === 'bias') {
    if (!weight || !sameShape(weight.shape, stored.shape)) throw refuse(stored.dimensions, weight);
    return [{ weight, apply: (values) => sum(values, stored.values, change.scale) }];
  }
  const { ids } = change;
  if (weight?.shape.columns !== stored.shape.columns || ids.some((id) => id < 0 || id >= weight.shape.rows))
    throw refuse([ids.reduce((most, id) => Math.max(most, id + 1), 0), stored.shape.columns], weight);
  return [{ weight, apply: (values) => withRows(values, ids, stored.values) }];
}

function matrixUpdate(
  change: MatrixChange,
  weight: ModelWeight | undefined,
  base: Model,
  adapter: Adapter,
  refuse: Refuse,
): Update {
  const { isEmbedding, magnitude } = change;
  // A Conv1D of a model that we know has been turned. In any other, only the adapter can tell.
  const isInOut =
    !!adapter.lora.fan_in_fan_out &&
    !isEmbedding &&
    !isHead(change.name) &&
    weight?.kind === 'dense' &&
    !weight.module &&
    !weight.role?.transposed &&
    !base.gguf;
  const lowRank = isInOut ? transposedChange(change.lowRank) : change.lowRank;
  const added = addition(weight, lowRank, refuse);
  if (!magnitude) return added;
  const isByColumn = isEmbedding || isInOut;
  const lengths = shapeOf(lowRank)[isByColumn ? 'columns' : 'rows'];
  if (area(magnitude.shape) !== lengths)
    throw badInput(
      `${magnitude.name} of ${adapter.path} should have ${lengths} values. Save the adapter again.`,
    );
  return {
    ...added,
    apply: (values) => (isByColumn ? withColumnLengths : withRowLengths)(added.apply(values), magnitude),
  };
}

function addition(weight: ModelWeight | undefined, lowRank: LowRank, refuse: Refuse): Update {
  const shape = shapeOf(lowRank);
  if (weight?.dimensions.length !== 2 || !sameShape(weight.shape, shape))
    throw refuse([shape.rows, shape.columns], weight);
  return { weight, apply: (values) => sum(values, multipliedOut(lowRank)) };
}

/** The matrices that a stack's rows are, as most checkpoints and as Mixtral's name them. */
const EXPERT_MATRICES = {
  gate_up_proj: [
    ['gate_proj', 'w1'],
    ['up_proj', 'w3'],
  ],
  down_proj: [['down_proj', 'w2']],
};

/** transformers stacks experts as it loads them, whether or not the checkpoint does. */
function stackUpdates(
  { name, experts }: StackChange,
  stack: ModelWeight | undefined,
  base: Model,
  refuse: Refuse,
): Update[] {
  const { rows, columns } = shapeOf(itemAt(experts, 0));
  const wanted = [experts.length, rows, columns];
  if (stack && !stack.members) {
    // Some families store each expert as [in, out].
    if (rows === columns)
      throw badInput(
        `${stack.name} of ${base.path} holds square matrices, so Quantlens cannot tell which way round to add the adapter. ${MERGE_WITH_PEFT}`,
      );
    const isInOut = stack.dimensions[1] === columns;
    const stored = isInOut ? [experts.length, columns, rows] : wanted;
    if (String(stack.dimensions) !== String(stored)) throw refuse(stored, stack);
    const turned = isInOut ? experts.map(transposedChange) : experts;
    return [{ weight: stack, apply: (values) => sum(values, stacked(turned.map(multipliedOut))) }];
  }

  const module = name.slice(0, name.lastIndexOf('.'));
  const matrixOf = (expert: number, names: string[]): ModelWeight | undefined =>
    [module, module.replace(/mlp\.experts$/, 'block_sparse_moe.experts')]
      .flatMap((own) => names.map((matrix) => findWeight(base, `${own}.${expert}.${matrix}.weight`)))
      .find(Boolean);
  const matrices = EXPERT_MATRICES[name.endsWith('gate_up_proj') ? 'gate_up_proj' : 'down_proj'];
  if (matrixOf(experts.length, matrices.flat()))
    throw refuse(wanted, stack ?? matrixOf(experts.length, matrices.flat()));
  const height = rows / matrices.length;
  return experts.flatMap((lowRank, expert) =>
    matrices.map((names, index) => {
      const matrix = matrixOf(expert, names);
      const own = matrix?.stack?.isInterleaved
        ? alternateRowsOf(lowRank, index)
        : rowsOf(lowRank, { start: index * height, end: (index + 1) * height });
      return addition(matrix, own, refuse);
    }),
  );
}

function sum(values: Matrix, change: Matrix, scale = 1): Matrix {
  return {
    shape: values.shape,
    async read(rows) {
      using band = await values.read(rows);
      using added = await change.read(rows);
      return scoped(() => band.add(scale === 1 ? added : added.multiply(scale)));
    },
  };
}

function withRows(values: Matrix, ids: number[], replacements: Matrix): Matrix {
  return {
    shape: values.shape,
    async read(rows) {
      using band = await values.read(rows);
      const numbers = band.toArray();
      for (const [index, id] of ids.entries()) {
        if (id < rows.start || id >= rows.end) continue;
        using row = await replacements.read({ start: index, end: index + 1 });
        numbers.set(row.toArray(), (id - rows.start) * values.shape.columns);
      }
      return Tensor.of(numbers, band.shape);
    },
  };
}

function withRowLengths(values: Matrix, magnitude: DenseWeight): Matrix {
  return {
    shape: values.shape,
    async read(rows) {
      using band = await values.read(rows);
      using lengths = await readAll(magnitude.values);
      return scoped(() => band.multiply(lengths.reshape(1).sliceRows(rows).divide(band.pool(ROW, 'norm'))));
    },
  };
}

/** The first band costs a pass over all of them, for the columns' norms. */
function withColumnLengths(values: Matrix, magnitude: DenseWeight): Matrix {
  const { columns } = values.shape;
  let norms: Float64Array | undefined;
  const measure = async (): Promise<Float64Array> => {
    let found = new Float64Array(columns);
    for await (const { band } of bands(values)) {
      const own = scoped(() => band.pool(COLUMN, 'norm').toArray());
      found = found.map((sofar, column) => Math.hypot(sofar, own[column] ?? NaN));
    }
    return found;
  };
  return {
    shape: values.shape,
    async read(rows) {
      const known = (norms ??= await measure());
      using band = await values.read(rows);
      using lengths = await readAll(magnitude.values);
      return scoped(() =>
        band.multiply(
          lengths.reshape(columns).divide(Tensor.of(Float32Array.from(known), { rows: 1, columns })),
        ),
      );
    },
  };
}

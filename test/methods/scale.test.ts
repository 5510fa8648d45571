/** What keeps large weights cheap: bands of rows, Fisher's sums, and a sample of rows. */

import { sum } from 'd3';
import { expect, test } from 'vitest';

import { backpropagate } from '../../src/analysis/backpropagation';
import { sumNames } from '../../src/analysis/collectors';
import { parseFormat } from '../../src/formats/names';
import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { weighedErrors } from '../../src/methods/allocation/sampling';
import { rtnValues } from '../../src/methods/pipeline';
import { rowsOf } from '../support/running';
import { quantizeInBands } from '../../src/methods/bands';
import { Hessian } from '../../src/methods/calibration/hessian';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { allRows } from '../../src/tensor/matrix';
import { owning, scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { expectClose } from '../support/harness';
import { transpose } from '../support/linear-algebra';
import { arrayOf, expectRatio, inputs, matrix, meanProduct, tensorOf } from '../support/methods';
import { referenceOf } from '../support/running';
import { normals } from '../support/synthetic.mjs';

const X = inputs(40, 256);
const H = meanProduct(X, X);

test.each([
  ['q4_k', 3],
  ['uint3:block=32', 3],
  ['int4:block=4x32', 1],
])('%s is rounded in %i bands to what it would be whole', async (format, bands) => {
  using held = owning({ weights: tensorOf(matrix(11, 256, 1)), matrix: tensorOf(H) });
  using hessian = Hessian.of(held.matrix);
  const spec = { format: parseFormat(format), rotations: [] };
  const job = { name: 'w', weights: held.weights, spec, known: { hessian } };
  const { method } = resolveRecipe({ scales: 'search', rounding: 'gptq' });
  const announced = [];
  using whole = await quantizeInBands(job, method, () => undefined);
  using banded = await quantizeInBands(job, method, (count) => announced.push(count), undefined, 4 * 256);
  const valuesOf = (weight) => scoped(() => weight.decode(allRows(weight.shape)).toArray());
  expect([announced.length, sum(announced)]).toEqual([bands, 11 * 256]);
  expect(valuesOf(banded)).toEqual(valuesOf(whole));
});

test.each(['llama-tied', 'qwen3_moe'])(
  "Fisher's sums in %s are those of its rows and columns, whatever the memory",
  async (family) => {
    const { folder, sequences } = referenceOf(family);
    const network = runnable(await openModel(folder));
    const run = async (quantity, memoryBytes = 1e9) => {
      const found = new Map();
      const ids = [0, 1, 2].map((start) => Uint32Array.from(sequences[0].slice(start)));
      const deliver = async (name, share) => {
        const before = found.get(name);
        found.set(
          name,
          arrayOf(share).map((row, i) => row.map((value, j) => value + (before?.[i][j] ?? 0))),
        );
      };
      await backpropagate(network, ids, {
        quantity,
        labels: 'text',
        seed: 0,
        memoryBytes,
        precision: 'f32',
        deliver,
      });
      return found;
    };
    const whole = await run('fisher');
    const sums = await run('fisher-sums');
    // The embedding also has the total of its lookups.
    expect(sums.size).toBe(2 * whole.size + 1);
    const tight = await run('fisher-sums', 0);
    expect([...sums.keys()].filter((name) => String(tight.get(name)) !== String(sums.get(name)))).toEqual([]);
    for (const [name, fisher] of whole) {
      const total = sum(fisher.flat());
      const shares = (values) => values.map((value) => value / total);
      expectClose(shares(sums.get(sumNames(name).rows)[0]), shares(fisher.map((row) => sum(row))), 1e-5);
      expectClose(
        shares(sums.get(sumNames(name).columns)[0]),
        shares(transpose(fisher).map((row) => sum(row))),
        1e-5,
      );
    }
  },
);

test("Fisher's sums by sequence are those of each sequence's gradient, squared", async () => {
  const NAME = 'model.layers.0.self_attn.v_proj.weight';
  const { folder, ...reference } = referenceOf('llama');
  const sequences = reference.sequences.map((ids) => Uint32Array.from(ids));
  const network = runnable(await openModel(folder));
  const run = async (quantity, ids) => {
    const found = new Map();
    const deliver = async (name, share) => void found.set(name, arrayOf(share));
    await backpropagate(network, ids, { quantity, labels: 'text', seed: 0, memoryBytes: 2 ** 28, deliver });
    return found;
  };
  const labelled = (ids) => ids.length - 1;
  const squares = [];
  for (const ids of sequences)
    squares.push(
      (await run('gradient', [ids]))
        .get(NAME)
        .map((row) => sum(row.map((mean) => (mean * labelled(ids)) ** 2))),
    );
  const expected = transpose(squares).map((own) => sum(own) / sum(sequences.map(labelled)));
  const [actual] = (await run('sequence-fisher-sums', sequences)).get(sumNames(NAME).rows);
  expectClose(
    actual.map((value, row) => value / expected[row]),
    expected.map(() => 1),
    1e-3,
  );
});

test.each([1, 2, 3])(
  'a sample of rows gives the loss of all, though a few rows hold most of it (seed %i)',
  (seed) => {
    const sizes = normals(600, seed).map(Math.exp);
    const weights = matrix(600, 128, seed + 10).map((row, index) =>
      row.map((value) => Math.fround(value * sizes[index])),
    );
    const ofRows = normals(600, seed + 20).map((z) => Math.exp(2 * z));
    const ofColumns = normals(128, seed + 30).map(Math.exp);
    for (const format of ['int3:block=32', 'q8_0']) {
      const values = rowsOf(
        scoped(() => rtnValues(tensorOf(weights), parseFormat(format), Tensor.of(ofColumns)).toArray()),
        128,
      );
      const exact = sum(
        weights,
        (row, i) => ofRows[i] * sum(row, (value, j) => ofColumns[j] * (value - values[i][j]) ** 2),
      );
      const [sampled] = scoped(() =>
        weighedErrors(tensorOf(weights), { rows: Tensor.of(ofRows), columns: Tensor.of(ofColumns) }, [
          parseFormat(format),
        ]),
      );
      expectRatio(sampled, exact / sum(ofColumns), 0.1);
    }
  },
);

/** The exact checks of LATMiX. */

import { readdirSync } from 'node:fs';

import { describe, expect, test } from 'vitest';

import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { rms } from '../../src/methods/calibration/rounding-stats';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { factorize, FORMS, matrixOf, startingMatrix } from '../../src/methods/transforms/affine-forms';
import {
  foldMaps,
  orderByImportance,
  streamFolds,
  withChangedParameters,
} from '../../src/methods/transforms/stream';
import { divergence } from '../../src/methods/tuning/objectives';
import { throughModel } from '../../src/methods/tuning/student';
import { attentionsOf } from '../../src/model/architecture';
import { finalStates, loadLayer } from '../../src/model/stream';
import { withRoomFor } from '../../src/plan/room';
import { matmul, ones } from '../../src/tensor/algebra';
import { randomOrthogonal } from '../../src/tensor/decompositions';
import * as f from '../../src/tensor/differentiable';
import { owning, scoped } from '../../src/tensor/scope';
import { Sums } from '../../src/tensor/sums';
import { fixture } from '../support/files.mjs';
import { expectClose } from '../support/harness';
import { identity, logDeterminant, plus, scaled, times, transpose } from '../support/linear-algebra';
import {
  arrayOf,
  expectRatio,
  expectSame,
  expectSlopes,
  inputs,
  matrix,
  rowsFrom,
  tensorOf,
} from '../support/methods';
import { logitsIn, referenceOf } from '../support/running';

function mapWith(matrix, shift) {
  return { matrix, inverse: f.inverse(matrix), shift };
}

const general = (size, seed) =>
  mapWith(
    tensorOf(plus(identity(size), matrix(size, size, seed, 0.3 / Math.sqrt(size)))),
    tensorOf(matrix(1, size, seed + 1, 0.1)),
  );

/** A fixture with a head of its own and a bias on every layer. */
async function roomy(name) {
  const { folder, ...reference } = referenceOf(name);
  const { model } = withRoomFor(await openModel(folder), resolveRecipe({ method: 'latmix' }).method);
  return { ...reference, network: runnable(model) };
}

const foldedWith = (network, maps) =>
  withChangedParameters(network, (parameters) => foldMaps(network.architecture, parameters, maps));

test.each(readdirSync(fixture('models')))(
  'a rotation of the stream, and any affine map of the values, leave the logits of %s unchanged',
  async (name) => {
    const { network, sequences, answers } = await roomy(name);
    const { architecture } = network;
    using maps = owning(
      scoped(() => ({
        stream: mapWith(randomOrthogonal(architecture.hiddenSize, 1)),
        values: general(attentionsOf(architecture)[0].headDim, 2),
      })),
    );
    using folded = foldedWith(network, {
      stream: streamFolds(architecture) ? maps.stream : undefined,
      values: () => maps.values,
    });
    expectClose(await logitsIn(folded, sequences), answers.logits.data, 2e-4);
  },
);

test('under a general map, a reader sees the stream over the norm of the mapped one, and a share of the shift', async () => {
  const { network } = await roomy('llama');
  const { architecture } = network;
  const [layer] = architecture.layers;
  using stage = await loadLayer(network, layer);
  scoped(() => {
    const [map, x] = [general(architecture.hiddenSize, 3), tensorOf(inputs(5, architecture.hiddenSize))];
    const [reader, folded] = [
      `${layer.prefix}self_attn.q_proj`,
      foldMaps(architecture, stage.parameters, { stream: map }),
    ];
    const mapped = f.linear(x, map.matrix).add(map.shift);
    const rho = rms(mapped, architecture.finalNorm.epsilon);
    const seen = f
      .linear(mapped.divide(rho), folded.get(`${reader}.weight`))
      .add(folded.get(`${reader}.bias`));
    const drifted = x
      .divide(rho)
      .add(matmul(ones(rho.shape).divide(rho).subtract(1), f.linear(map.shift, map.inverse)));
    const weights = stage.parameters
      .get(`${reader}.weight`)
      .multiply(stage.parameters.get(`${layer.prefix}input_layernorm.weight`));
    expectSame(arrayOf(seen), arrayOf(f.linear(drifted, weights)), 1e-4);
  });
});

test('the folded model is the one that applies the maps as it runs', async () => {
  const { network, sequences } = await roomy('llama');
  const { hiddenSize: width } = network.architecture;
  const [{ headDim, heads, kvHeads }] = attentionsOf(network.architecture);
  using maps = owning(scoped(() => ({ stream: general(width, 3), values: general(headDim, 5) })));
  const shiftsOf = ({ shift }, x) => f.repeatColumns(shift, x.shape.columns / shift.shape.columns);
  const forth = (map, x) => f.blockMatmul(x, map.matrix.transpose());
  const back = (map, x) => f.blockMatmul(x.subtract(shiftsOf(map, x)), map.inverse.transpose());
  const hooks = {
    lookup: (_, __, rows) => forth(maps.stream, rows).add(maps.stream.shift),
    input: ([name], x) => (/down/.test(name) ? x : back(/o_proj/.test(name) ? maps.values : maps.stream, x)),
    output: (name, _, y) => (/o_proj|down/.test(name) ? forth(maps.stream, y) : y),
    cached: (x, { kind }) => (kind === 'values' ? forth(maps.values, x).add(shiftsOf(maps.values, x)) : x),
  };
  using explicit = foldedWith(network, { stream: 'gains' });
  using folded = foldedWith(network, { stream: maps.stream, values: () => maps.values });
  expect(heads).toBeGreaterThan(kvHeads);
  expectClose(await logitsIn(folded, sequences), await logitsIn({ ...explicit, hooks }, sequences), 2e-4);
});

describe.each(FORMS)('the %s form', (form) => {
  const start = () => startingMatrix(form, 8, 4, 0.01, 1);
  const shaken = () => {
    const map = factorize(form, start());
    const learned = Object.entries(map.learned).map(([field, value], seed) => [
      field,
      value.add(tensorOf(matrix(value.shape.rows, 8, seed + 1, 0.2))),
    ]);
    return { ...map, learned: Object.fromEntries(learned) };
  };

  test('begins at its starting matrix', () =>
    expectSame(
      rowsFrom(() => matrixOf(factorize(form, start()))),
      rowsFrom(start),
    ));

  test('has the determinant of its pivots', () => {
    scoped(() =>
      expectClose([logDeterminant(arrayOf(matrixOf(shaken())))], [shaken().learned.logs.reduce('sum')], 1e-3),
    );
  });

  test('has the slopes of finite differences', () => {
    scoped(() => {
      const map = shaken();
      const { first, upper, logs } = map.learned;
      expectSlopes([first, upper, logs], ([first, upper, logs]) =>
        f.sum(f.multiply(matrixOf({ ...map, learned: { first, upper, logs } }), tensorOf(matrix(8, 8, 9)))),
      );
    });
  });
});

test('the first factor of the QR form is a rotation', () => {
  const rotation = rowsFrom(() => {
    const map = factorize('qr', tensorOf(identity(6)));
    return matrixOf({ ...map, learned: { ...map.learned, first: tensorOf(scaled(matrix(6, 6, 2), 2)) } });
  });
  expectSame(times(rotation, transpose(rotation)), identity(6), 1e-4);
});

test('the gradient of the KL, carried through every folded stage, is that of finite differences', async () => {
  const { network, sequences } = await roomy('qwen2');
  const { architecture } = network;
  const batch = sequences.map((ids) => Uint32Array.from(ids));
  using goals = await finalStates(network, batch, {});
  const student = {
    architecture,
    derive: (parameters, own) =>
      foldMaps(architecture, parameters, { stream: mapWith(own.get('matrix'), own.get('shift')) }),
  };
  const run = (variables, gradients) =>
    throughModel({ student, variables, gradients }, network, batch, goals, divergence(), {});
  using variables = owning(
    scoped(
      () =>
        new Map(Object.entries(general(architecture.hiddenSize, 3)).filter(([field]) => field !== 'inverse')),
    ),
  );
  using gradients = new Sums();
  await run(variables, gradients);
  for (const [name, value] of variables) {
    const norm = gradients.get(name).reduce('norm');
    const lossAt = async (distance) => {
      using moved = scoped(() => value.add(gradients.get(name).multiply(distance / norm)));
      using unused = new Sums();
      return await run(new Map([...variables, [name, moved]]), unused);
    };
    expectRatio(((await lossAt(2e-3)) - (await lossAt(-2e-3))) / 4e-3, norm, 2e-2);
  }
});

test('the starting blocks flip signs before they mix, so a constant input is spread out', () => {
  const [mapped] = rowsFrom(() =>
    f.linear(ones({ rows: 1, columns: 32 }), startingMatrix('lu', 32, 32, 0, 1)),
  );
  // A plain Hadamard matrix would give one channel all of it, 5.66.
  expect(Math.max(...mapped.map(Math.abs))).toBeLessThan(3.5);
});

test('channels that the gains shrink are sorted first', async () => {
  const { network } = await roomy('llama');
  const SHRUNK = [3, 11, 20];
  const load = async (name) => {
    using value = await network.load(name);
    const gains = value.toArray().map((gain, channel) => (SHRUNK.includes(channel) ? gain / 50 : gain));
    return /layernorm.weight/.test(name) ? tensorOf([[...gains]]) : value.share();
  };
  expect(new Set((await orderByImportance({ ...network, load })).slice(0, 3))).toEqual(new Set(SHRUNK));
});

test.each([
  ['lu', 1000],
  ['qr', 2500],
])("the paper's schedule trains the %s form for %i steps", (form, steps) => {
  const { recipe } = resolveRecipe({ method: 'latmix', schedule: 'paper' }, [`form=${form}`]);
  expect(recipe.transforms).toMatchObject([{ form, steps }, { name: 'centre' }]);
});

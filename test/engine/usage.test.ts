import { readFileSync } from 'node:fs';
import path from 'node:path';

import { range, sum } from 'd3';
import { expect, test } from 'vitest';

import { UNUSED_COLOUR } from '../../src/charts/colours';
import { commandsFor } from '../../src/protocol/command-line';
import { f32, fixture, loadTensors } from '../support/files.mjs';
import { cli, engine, scratch } from '../support/harness';
import { altered, inputsOf, referenceOf, rowsOf, SAMPLE } from '../support/running';

const ROUTER = (layer) => `model.layers.${layer}.mlp.gate.weight`;

/** With equal scores, the first experts are always chosen. */
const withIdleExperts = () =>
  altered(fixture('models/qwen3_moe'), {
    tensors: (all) => ({ ...all, [ROUTER(0)]: f32([4, 32], new Float32Array(128)) }),
  });

test("an expert's count is that of the tokens whose two highest router scores include it", async () => {
  const { folder, file, sequences } = referenceOf('qwen3_moe');
  const { tokens, layers } = await engine({ precision: 'f32' }).usage({
    path: folder,
    calibration: { file },
  });
  expect(tokens).toBe(sequences.flat().length);
  expect(layers.map(({ layer }) => layer)).toEqual([0, 1]);

  for (const { layer, counts, shares } of layers) {
    const router = rowsOf(loadTensors(path.join(folder, 'model.safetensors'))[ROUTER(layer)].data, 32);
    const chosen = (await inputsOf(folder, sequences, ROUTER(layer))).flatMap((x) => {
      const scores = router.map((row) => sum(row, (weight, index) => weight * x[index]));
      return range(4)
        .sort((a, b) => scores[b] - scores[a])
        .slice(0, 2);
    });
    expect(counts).toEqual(range(4).map((expert) => chosen.filter((own) => own === expert).length));
    expect(sum(shares)).toBeCloseTo(2);
  }
});

test.each([
  ['qwen3_moe', 'fisher'],
  ['qwen3_moe', 'weight-activation'],
  ['qwen3_5_moe', 'gradient-error'],
])('on %s, the pass of %s yields the same usage, and spares it a run', async (model, metric) => {
  const { folder, file } = referenceOf(model);
  const request = { path: folder, calibration: { file } };
  const { usage, saliency, cache } = engine({ precision: 'f32' });
  const layersRun = [];
  const update = ({ message }) => message.includes('layers') && layersRun.push(message);

  const { tokens, layers } = await usage(request, { update });
  const counted = { tokens, layers };
  expect(layersRun.splice(0)).not.toEqual([]);
  await cache({ clear: true });
  expect((await saliency({ ...request, metric })).usage).toEqual(counted);
  expect(await usage(request, { update })).toMatchObject(counted);
  expect(layersRun).toEqual([]);
});

test('the command lists experts that were never used, and the picture marks them', async () => {
  const folder = withIdleExperts();
  const { file, sequences } = referenceOf('qwen3_moe');
  const [words] = commandsFor({ name: 'usage', input: { path: folder, calibration: { file } } });
  const tokens = sequences.flat().length;
  expect(cli(...words, '--json').json.layers[0]).toEqual({
    layer: 0,
    counts: [tokens, tokens, 0, 0],
    shares: [1, 1, 0, 0],
  });
  expect(cli(...words).stdout).toMatch(/^ +0 +0\.00% +50\.00% +100\.00% +expert 0 +2 +2-3$/m);

  const out = path.join(scratch(), 'map.svg');
  const marksIn = async (request) => {
    await engine().plot({ path: folder, calibration: { file }, out, force: true, ...request });
    const svg = readFileSync(out, 'utf8');
    expect([svg.includes('Never used'), svg.includes('No data')]).toEqual([true, false]);
    // One is the legend's.
    return svg.split(`fill="${UNUSED_COLOUR}"`).length - 2;
  };
  expect(await marksIn({ figure: 'usage' })).toBe(2);
  expect(await marksIn({ metric: 'fisher' })).toBe(2 * 3);
});

test('a dense model has no usage, and says so', async () => {
  await expect(engine().usage({ path: SAMPLE })).rejects.toThrow(`${SAMPLE} has no routed experts`);
});

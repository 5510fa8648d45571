import { readdirSync } from 'node:fs';
import path from 'node:path';

import { max, mean } from 'd3';
import { describe, expect, test } from 'vitest';

import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { fixture, loadTensors } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { transpose } from '../support/linear-algebra';
import { FINE } from '../support/methods';
import { inputsOf, logitsIn, logitsOf, referenceOf, rowsOf, SAMPLE, valuesIn } from '../support/running';

const MODELS = readdirSync(fixture('models'));

describe.each([{ name: 'smoothquant', inner: true }, 'awq', 'hadamard', 'dct', 'rotation'])(
  'with rounding off, %o',
  (transform) => {
    test.each(MODELS)('leaves the logits of %s unchanged', async (model) => {
      const { answers, sequences, file, folder } = referenceOf(model);
      const out = path.join(scratch(), 'out');
      // Only SmoothQuant's scales do not depend on a format.
      const format = /smoothquant/.test(JSON.stringify(transform)) ? 'f32' : FINE;
      await engine().quantize({ path: folder, out, format, transforms: [transform], calibration: { file } });
      expectClose(await logitsOf(out, sequences), answers.logits.data, format === FINE ? 2e-3 : 1e-4);
      const [ours, theirs] = [out, folder].map((own) => loadTensors(path.join(own, 'model.safetensors')));
      const isNorm = (name) => /\.0\..*(norm|ln_1)\.weight/.test(name);
      const changed = Object.keys(theirs).filter(
        (name) => isNorm(name) && String(ours[name].data) !== String(theirs[name].data),
      );
      expect(changed.length > 0).toBe(!['hadamard', 'dct', 'rotation'].includes(transform));
    });
  },
);

test('SmoothQuant at one half gives each channel the same peak in the inputs and in the weights', async () => {
  const { sequences, file, folder } = referenceOf('llama');
  const out = path.join(scratch(), 'out');
  await engine().quantize({
    path: folder,
    out,
    format: 'f32',
    transforms: ['smoothquant'],
    calibration: { file },
  });
  const names = ['q', 'k', 'v'].map((part) => `model.layers.1.self_attn.${part}_proj.weight`);
  const stored = loadTensors(path.join(out, 'model.safetensors'));
  const peaks = (rows) => transpose(rows).map((column) => Math.max(...column.map(Math.abs)));
  expectClose(
    peaks(await inputsOf(out, sequences, names[0])),
    peaks(names.flatMap((name) => rowsOf(stored[name].data, 32))),
    1e-4,
  );
});

test('centred inputs have a mean of zero', async () => {
  const { sequences, file, folder } = referenceOf('llama');
  const out = path.join(scratch(), 'out');
  await engine().quantize({ path: folder, out, format: FINE, transforms: ['centre'], calibration: { file } });
  const largestMean = async (model) => {
    const channels = transpose(await inputsOf(model, sequences, 'model.layers.1.mlp.up_proj.weight'));
    return max(channels, (values) => Math.abs(mean(values)));
  };
  expect(await largestMean(out)).toBeLessThan(0.01 * (await largestMean(folder)));
});

test("AWQ's search starts at plain rounding, and takes the least loss", async () => {
  const request = { path: SAMPLE, format: 'uint3', calibration: { sequences: 2, length: 128 } };
  const [plain, unscaled, searched] = ['plain', 'unscaled', 'searched'].map((name) =>
    path.join(scratch(), name),
  );
  await engine().quantize({ ...request, out: plain });
  await engine().quantize({ ...request, out: unscaled, transforms: [{ name: 'awq', steps: 1 }] });
  const name = 'model.layers.3.self_attn.q_proj.weight';
  expect(await valuesIn(unscaled, name)).toEqual(await valuesIn(plain, name));

  await engine().quantize({ ...request, out: searched, transforms: ['awq'] });
  const { pictures } = await engine().inspect({ path: searched });
  const [{ x, y }] = pictures.find(({ title }) => title.startsWith("Loss against AWQ's power")).series;
  expect(y[x.indexOf(pictures.find(({ title }) => title === "AWQ's power").values[name])]).toBe(
    Math.min(...y),
  );
});

describe.each([
  { transforms: ['centre'] },
  { transforms: ['rosaq'] },
  {
    transforms: [{ name: 'rosaq', salient: 1e6, head: 1 }],
    format: 'int2:block=8',
    overrides: [{ pattern: 'down', format: FINE }],
  },
  { transforms: ['resq'], activations: FINE, kv: FINE },
  { transforms: ['flatten'], residual: 'slab', activations: FINE },
  { transforms: ['flatten'], residual: { name: 'slab', first: false } },
  { transforms: ['smooth-turn'], residual: 'pair', tuning: { name: 'twin', steps: 3 }, activations: FINE },
])('with rounding off, %j', (recipe) => {
  test.each(recipe.overrides ? ['llama'] : MODELS)('leaves the logits of %s unchanged', async (model) => {
    const { answers, sequences, file, folder } = referenceOf(model);
    const out = path.join(scratch(), 'out');
    await engine().quantize({ path: folder, out, format: FINE, calibration: { file }, ...recipe });
    expectClose(await logitsIn(runnable(await openModel(out)), sequences), answers.logits.data, 6e-3);
  });
});

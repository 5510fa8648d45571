/** Each family as its makers release it, against transformers. */

import { readdirSync } from 'node:fs';
import path from 'node:path';

import { sum } from 'd3';
import { afterEach, describe, expect, test } from 'vitest';

import { Tensor } from '../../src/tensor/tensor';
import { fixture, loadTensors } from '../support/files.mjs';
import { engine, expectClose, onEachDevice, scratch } from '../support/harness';
import { logitsOf, referenceOf, withSampleTokenizer } from '../support/running';

const outFor = (name = 'out') => path.join(scratch(), name);
const weightsIn = (folder) => loadTensors(path.join(folder, 'model.safetensors'));
const sizeOf = ({ shape }) => shape.reduce((a, b) => a * b);

const EXPERT_MATRICES = { gate: '(gate_proj|w1)', up: '(up_proj|w3)', down: '(down_proj|w2)' };

/** A reference names an expert's matrix by its layer, its number and its part. */
function nameAmong(names, key) {
  const [, layer, expert, part] = /^(\d+)\.(\d+)\.(\w+)$/.exec(key) ?? [];
  const pattern = new RegExp(
    `layers\\.${layer}\\..*experts\\.${expert}\\.${EXPERT_MATRICES[part]}\\.weight$`,
  );
  return part ? names.find((name) => pattern.test(name)) : key;
}

async function checkFisher(name, settings) {
  const { answers, file, folder } = referenceOf(name, 'families');
  const out = outFor('fisher.safetensors');
  await engine({ ...settings, precision: 'f32' }).saliency({
    path: folder,
    labels: 'text',
    calibration: { file },
    out,
  });
  const written = loadTensors(out);
  const keys = Object.keys(answers).filter((key) => key.startsWith('fisher.'));
  expect(keys.length).toBeGreaterThan(5);
  for (const key of keys)
    expectClose(
      written[nameAmong(Object.keys(written), key.slice('fisher.'.length))].data,
      answers[key].data,
      2e-4,
    );
}

afterEach(() => expect(Tensor.live, 'tensors left unfreed').toBe(0));

describe.each(readdirSync(fixture('families')))('%s', (name) => {
  const reference = () => referenceOf(name, 'families');

  test("has transformers' logits and Fisher", async () => {
    const { answers, sequences, folder } = reference();
    expect((await engine().inspect({ path: folder })).problems).toEqual([]);
    expectClose(await logitsOf(folder, sequences), answers.logits.data, 1e-4);
    await checkFisher(name);
  });

  test('folding with rounding off changes its weights, and not its logits or its layout', async () => {
    const { answers, sequences, folder, file } = reference();
    const transforms = [{ name: 'smoothquant', inner: true }];
    const { out } = await engine().quantize({
      path: folder,
      out: outFor(),
      format: 'f32',
      transforms,
      calibration: { file },
    });
    const shapesIn = (own) =>
      Object.fromEntries(Object.entries(weightsIn(own)).map(([key, { shape }]) => [key, shape]));
    expect(shapesIn(out)).toEqual(shapesIn(folder));
    expect(weightsIn(out)).not.toEqual(weightsIn(folder));
    expectClose(await logitsOf(out, sequences), answers.logits.data, 1e-4);
  });

  test('centring leaves its logits as they were', async () => {
    const { answers, sequences, folder, file } = reference();
    const request = {
      path: folder,
      out: outFor(),
      format: 'f32',
      transforms: ['centre'],
      calibration: { file },
    };
    const { out, runtimes } = await engine().quantize(request);
    expectClose(await logitsOf(out, sequences), answers.logits.data, 1e-4);
    // Its norms have biases now, which no other runtime would add.
    expect(runtimes).not.toBe('any runtime');
  });

  test('its GGUF is the same model, and so is the folder made from that', async () => {
    const { folder, sequences } = reference();
    const source = withSampleTokenizer(folder);
    const { out: gguf } = await engine().quantize({ path: source, out: outFor('model.gguf'), format: 'f32' });
    const { out: back } = await engine().dequantize({ path: gguf, out: outFor(), dtype: 'f32' });
    const expected = await logitsOf(source, sequences);
    for (const checkpoint of [gguf, back]) expectClose(await logitsOf(checkpoint, sequences), expected, 1e-4);
  });

  test('as compressed-tensors, all its projections are quantized, and auto does better than rounding', async () => {
    const { folder, file } = reference();
    const plain = await engine().quantize({ path: folder, out: outFor() });
    const auto = await engine().quantize({
      path: folder,
      out: outFor(),
      method: 'auto',
      calibration: { file },
    });
    expect([plain.layout, auto.layout]).toEqual(['compressed-tensors', 'compressed-tensors']);
    const matrices = plain.tensors.filter(({ shape, place }) => shape.length > 1 && place && !place.tower);
    expect(
      sum(
        matrices.filter(({ quantized }) => !quantized),
        sizeOf,
      ) / sum(matrices, sizeOf),
    ).toBeLessThan(0.02);
    const { candidates } = await engine().compare({
      reference: folder,
      candidates: [{ path: plain.out }, { path: auto.out }],
      text: { file },
    });
    expect(candidates[1].kl).toBeLessThan(candidates[0].kl);
  });
});

onEachDevice('the new mixers', (device) => {
  test.each(['gpt_oss', 'nemotron_h', 'deepseek_v3'])('%s: Fisher', (name) => checkFisher(name, { device }));
});

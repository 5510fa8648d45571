import path from 'node:path';

import { expect, test } from 'vitest';

import { f32, fixture, loadTensors, saveTensors, valuesOf } from '../support/files.mjs';
import { engine, expectClose, onEachDevice, scratch } from '../support/harness';
import { normals } from '../support/synthetic.mjs';
import * as reference from '../tensor/reference';

const ORIGINAL = fixture('layouts/original');
const K = 'model.layers.0.self_attn.k_proj.weight';
const EXACT = { region: { row: 0, column: 0, rows: 64, columns: 128 }, cell: { rows: 1, columns: 1 } };

const saveMatrix = (file, rows, columns, values) => ({
  subject: { path: saveTensors(file, { w: f32([rows, columns], values) }) },
  tensor: 'w',
});

onEachDevice('the viewer', (device) => {
  test('pools a region across bands, and one outlier survives', async () => {
    const x = { rows: 1500, columns: 1000, values: normals(1.5e6) };
    x.values[1234 * 1000 + 567] = -50;
    const viewed = saveMatrix(path.join(scratch(), 'x.safetensors'), x.rows, x.columns, x.values);
    const [region, cell] = [
      { row: 48, column: 32, rows: 1440, columns: 901 },
      { rows: 48, columns: 32 },
    ];
    const { tile } = engine({ device });
    const { values } = await tile({ ...viewed, layer: 'weights', region, cell });
    expect(values).toEqual(reference.pool(reference.slice(x, region), cell, 'extreme').values);
    const outliers = (await tile({ ...viewed, layer: 'outliers', region, cell })).values.filter(
      (value) => Math.abs(value) > 6,
    );
    expectClose(outliers, [-50], 0.01);
  });

  test("a stored tensor's layers multiply out to its weights, and differ from the original by its error", async () => {
    const { tile, probe, detail } = engine({ device });
    const viewed = { subject: { path: fixture('layouts/ct-w4a16-asym'), original: ORIGINAL }, tensor: K };
    const layer = async (name) => (await tile({ ...viewed, ...EXACT, layer: name })).values;
    const [weights, scales, zeros, codes, bits, error] = await Promise.all(
      ['weights', 'scales', 'zeros', 'codes', 'bits', 'error'].map(layer),
    );
    const original = valuesOf(loadTensors(path.join(ORIGINAL, 'model.safetensors'))[K]);
    expectClose(weights, loadTensors(fixture('layouts/ct-w4a16-asym/expected.safetensors'))[K].data, 4e-3);
    expectClose(
      codes.map((code, i) => (code - zeros[i]) * scales[i]),
      weights,
      0,
    );
    expectClose(
      error,
      weights.map((weight, i) => weight - original[i]),
      0,
    );
    expect(new Set(bits)).toEqual(new Set([4 + 20 / 32]));

    const i = 5 * 128 + 70;
    const { block, ...point } = await probe({ ...viewed, row: 5, column: 70 });
    expect(point).toEqual({ row: 5, column: 70, value: weights[i], original: original[i] });
    expect(block).toMatchObject({
      region: { row: 5, column: 64, rows: 1, columns: 32 },
      code: codes[i],
      scale: scales[i],
      zero: zeros[i],
    });
    expect([block.levels[codes[i]], block.originals]).toEqual([weights[i], original.slice(i - 6, i + 26)]);

    const { histogram, codepoints } = await detail(viewed);
    expect([histogram.counts.reduce((a, b) => a + b), codepoints.length]).toEqual([64 * 128, 16]);
  });
});

test('a format tried on the fly looks exactly as the file would', async () => {
  const { tile, quantize } = engine();
  const { out } = await quantize({ path: ORIGINAL, format: 'nvfp4', out: path.join(scratch(), 'out') });
  const error = async (subject) => (await tile({ subject, tensor: K, layer: 'error', ...EXACT })).values;
  expect(await error({ path: ORIGINAL, format: 'nvfp4' })).toEqual(
    await error({ path: out, original: ORIGINAL }),
  );
});

test('a layer that does not apply says why', async () => {
  const ask = (subject, layer) => engine().tile({ subject, tensor: K, layer, ...EXACT });
  expect((await ask({ path: ORIGINAL }, 'scales')).reason).toContain('plain bf16');
  expect((await ask({ path: ORIGINAL }, 'error')).reason).toContain('against an original');
  expect((await ask({ path: ORIGINAL, format: 'int4' }, 'zeros')).reason).toContain('symmetric');
});

test('non-finite weights are counted apart, and a rewritten file is read again', async () => {
  const { detail } = engine();
  const file = path.join(scratch(), 'x.safetensors');
  expect(await detail(saveMatrix(file, 1, 4, [NaN, 6, -8, Infinity]))).toMatchObject({
    nonFinite: 2,
    peak: 8,
    rms: 5,
  });
  expect(await detail(saveMatrix(file, 1, 1, [3]))).toMatchObject({ nonFinite: 0, peak: 3 });
});

test('the survey agrees with the record of the job', async () => {
  const { quantize, survey } = engine();
  const { out, tensors } = await quantize({
    path: ORIGINAL,
    format: 'mxfp4',
    out: path.join(scratch(), 'out'),
  });
  const errors = (list) => list.map(({ name, relativeError }) => [name, relativeError]);
  expect(errors((await survey({ path: out, original: ORIGINAL })).figures)).toEqual(errors(tensors));
});

import { cpSync } from 'node:fs';
import path from 'node:path';

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { compressedTensorsWriter } from '../../src/checkpoint/layouts/compressed-tensors/writer';
import { packedWriter } from '../../src/checkpoint/layouts/packed/writer';
import { openCheckpoint } from '../../src/checkpoint/open';
import { planShards, writeFolder } from '../../src/checkpoint/output/folder';
import { nameFormat, parseFormat } from '../../src/formats/names';
import { QuantizedWeight } from '../../src/formats/quantized';
import { quantizeWeight } from '../../src/methods/pipeline';
import { readAll } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { formats } from '../support/arbitraries';
import {
  bf16,
  bytesOf,
  fixture,
  frame,
  loadHeader,
  loadTensors,
  put,
  readJson,
  valuesOf,
} from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { normals } from '../support/synthetic.mjs';

async function decode(quantized, rows) {
  using values = await (rows ? quantized.values().read(rows) : readAll(quantized.values()));
  return values.toArray();
}

const CT_FIXTURES = [
  ['ct-w4a16', 'int4:block=128'],
  ['ct-w4a16-asym', 'uint4:block=32'],
  ['ct-fp8-channel', 'fp8'],
  ['ct-fp8-block', 'fp8:block=128x128'],
  ['ct-nvfp4', 'nvfp4'],
  ['ct-mxfp4', 'mxfp4'],
];

describe('compressed-tensors, against files from llm-compressor', () => {
  test.each([...CT_FIXTURES, ['ct-w3a16', 'int3:block=64'], ['ct-w8a8', 'int8:block=row']])(
    '%s decodes as %s',
    async (folder, format) => {
      const { weights, problems } = await openCheckpoint(fixture('layouts', folder));
      expect([problems, weights.length]).toEqual([[], 12]);
      for (const [name, { shape, data }] of Object.entries(
        loadTensors(fixture('layouts', folder, 'expected.safetensors')),
      )) {
        const weight = weights.find((candidate) => candidate.name === name);
        expect([weight.dimensions, nameFormat(weight.parts[0].format)]).toEqual([shape, format]);
        using quantized = await weight.load();
        // The library decodes into BF16.
        expectClose(valuesOf(bf16(shape, await decode(quantized))), data, 0);
      }
    },
  );

  test.each(CT_FIXTURES)('%s is written back byte for byte', async (folder) => {
    const stored = loadTensors(fixture('layouts', folder, 'model.safetensors'));
    const packed = (await openCheckpoint(fixture('layouts', folder))).weights.filter(
      ({ kind }) => kind === 'packed',
    );
    expect(packed).toHaveLength(7);
    for (const weight of packed) {
      using quantized = await weight.load();
      const written = compressedTensorsWriter.serialize(quantized, weight);
      compressedTensorsWriter.entries(weight).forEach(({ name, dtype, dimensions }, index) => {
        expect([dtype, dimensions, bytesOf(stored[name].data).equals(written[index])], name).toEqual([
          stored[name].dtype,
          stored[name].shape,
          true,
        ]);
      });
    }
  });

  test.each(CT_FIXTURES)('the config of %s is what we write for %s', async (folder, format) => {
    const out = path.join(scratch(), 'out');
    await engine().quantize({ path: fixture('layouts/original'), format, out });
    const [ours, theirs] = [out, fixture('layouts', folder)].map(
      (model) => readJson(path.join(model, 'config.json')).quantization_config,
    );
    const { config_groups: groups, ignore, ...rest } = ours;
    expect(theirs).toMatchObject(rest);
    expect(theirs.config_groups.group_0.weights).toMatchObject(groups.group_0.weights);
    expect(ignore).toEqual(['lm_head', 'model.embed_tokens']);
  });

  test('a config that disagrees with the tensors is an error', async () => {
    const folder = scratch();
    cpSync(fixture('layouts/ct-w4a16'), folder, { recursive: true });
    const config = readJson(path.join(folder, 'config.json'));
    config.quantization_config.config_groups.group_0.weights.num_bits = 8;
    put(path.join(folder, 'config.json'), config);
    expect((await openCheckpoint(folder)).problems[0]).toMatchObject({
      severity: 'error',
      message: expect.stringContaining('where config.json calls for I32'),
    });
  });
});

describe('the packed layout', () => {
  async function save(weights, shardBytes) {
    const out = path.join(scratch(), 'out');
    const items = weights.map((weight, index) => {
      const outline = { name: `w${index}`, shape: weight.shape, parts: weight.parts };
      return { weight, outline, entries: packedWriter.entries(outline) };
    });
    const fill = (file) => {
      for (const { weight, outline, entries } of items)
        for (const [index, bytes] of packedWriter.serialize(weight, outline).entries())
          file.append(entries[index].name, bytes);
    };
    await writeFolder(
      { out },
      { shards: planShards(items, packedWriter, shardBytes), fill, documents: () => ({}) },
      new AbortController().signal,
    );
    return out;
  }

  const rounded = (shape, format, seed) =>
    scoped(() =>
      quantizeWeight({
        name: 'w',
        weights: Tensor.of(normals(shape.rows * shape.columns, seed), shape),
        format: parseFormat(format),
      }),
    );

  test('holds every format exactly', async () => {
    await fc.assert(
      fc.asyncProperty(formats, fc.integer({ min: 1, max: 11 }), async (format, rows) => {
        using written = rounded({ rows, columns: 48 }, format);
        const [weight] = (await openCheckpoint(await save([written]))).weights;
        using loaded = await weight.load();
        expect(weight.parts[0].format).toEqual(parseFormat(format));
        expect(await decode(loaded)).toEqual(await decode(written));
      }),
    );
  });

  test('holds parts of different formats, which decode in any band of rows', async () => {
    const plan = [
      [{ row: 0, column: 0, rows: 9, columns: 16 }, 'uint3:block=8'],
      [{ row: 0, column: 16, rows: 4, columns: 32 }, 'nvfp4'],
      [{ row: 4, column: 16, rows: 5, columns: 32 }, 'fp8:block=2x5'],
    ];
    const pieces = plan.map(([region, format], seed) => rounded(region, format, seed + 1));
    const expected = new Float32Array(9 * 48);
    for (const [index, [{ row, column, columns }]] of plan.entries()) {
      (await decode(pieces[index])).forEach(
        (value, i) => (expected[(row + Math.floor(i / columns)) * 48 + column + (i % columns)] = value),
      );
    }
    using mixed = new QuantizedWeight(
      { rows: 9, columns: 48 },
      pieces.map(({ parts }, index) => ({ ...parts[0], region: plan[index][0] })),
    );
    using loaded = await (await openCheckpoint(await save([mixed]))).weights[0].load();
    for (const [start, end] of [
      [0, 9],
      [1, 3],
      [3, 6],
      [5, 8],
    ])
      expect(await decode(loaded, { start, end })).toEqual(expected.slice(start * 48, end * 48));
  });

  test('is split into shards with an index', async () => {
    using weight = rounded({ rows: 8, columns: 64 }, 'int5');
    const out = await save([weight, weight, weight], 700);
    expect(readJson(path.join(out, 'model.safetensors.index.json')).weight_map.w2).toBe(
      'model-00002-of-00002.safetensors',
    );
    expect(await openCheckpoint(out)).toMatchObject({
      problems: [],
      weights: [{ kind: 'packed' }, { kind: 'packed' }, { kind: 'packed' }],
    });
  });

  test.each([
    ['"version":1', '"version":99', 'Update Quantlens'],
    ['"int5"', '"int55"', 'unknown element type'],
    ['"int5"', '"int6"', 'where its metadata calls for'],
    ['"origin":[0,0]', '"origin":[1,0]', 'do not cover it once'],
    ['"bf16"', '7', 'invalid "parts.0.format"'],
  ])('metadata with %s changed to %s is refused', async (from, to, message) => {
    using weight = rounded({ rows: 8, columns: 64 }, 'int5');
    const file = path.join(await save([weight]), 'model.safetensors');
    const { metadata, entries, data } = loadHeader(file);
    put(file, frame({ __metadata__: { quantlens: metadata.quantlens.replace(from, to) }, ...entries }, data));
    await expect(engine().dequantize({ path: file, out: `${file}-out`, dtype: 'f32' })).rejects.toThrow(
      message,
    );
  });
});

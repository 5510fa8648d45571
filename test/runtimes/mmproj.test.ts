/** The mmproj, against what llama.cpp's converter wrote for the same models. */

import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { readGguf } from '../../src/checkpoint/containers/gguf/reader';
import { writeSingleFile } from '../../src/checkpoint/output/file';
import { planLines, setPlanLines } from '../../src/cli/plans';
import { openWholeModel } from '../../src/loading/open';
import { planMmproj } from '../../src/runtimes/llama-cpp/mmproj';
import { fillMmproj } from '../../src/runtimes/llama-cpp/mmproj/contents';
import { f32, fixture, put, readJson, valuesOf } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { altered, withSampleTokenizer } from '../support/running';

const TYPES = { 4: 'UINT32', 6: 'FLOAT32', 7: 'BOOL', 8: 'STRING' };
const modelOf = (name) => fixture('mmproj', name);
const warningsOf = ({ problems }) => problems.map(({ message }) => message).join('\n');

async function convert(folder, type) {
  const mmproj = await planMmproj(await openWholeModel(folder), type);
  const out = path.join(scratch(), 'mmproj.gguf');
  await writeSingleFile({ out }, mmproj.file, (file) =>
    fillMmproj(mmproj, file, new AbortController().signal),
  );
  return out;
}

/** In the form of converted.json. */
async function contentsOf(file) {
  const bytes = readFileSync(file);
  const { values, entries } = await readGguf(file, bytes.length);
  const describeValue = (value) => {
    const type = TYPES[value.encoded[0]] ?? `ARRAY of ${TYPES[value.encoded[4]]}`;
    const items = [value.decode()]
      .flat()
      .map((item) => (type.endsWith('FLOAT32') ? Math.fround(item) : item));
    return [type, value.length === undefined ? items[0] : items];
  };
  const hashOf = ({ offset, bytes: length }) =>
    createHash('sha256')
      .update(bytes.subarray(offset, offset + length))
      .digest('hex')
      .slice(0, 12);
  return {
    metadata: Object.fromEntries(
      [...values]
        .filter(([key]) => !/^general\.(name|quant)/.test(key))
        .map(([key, value]) => [key, describeValue(value)]),
    ),
    tensors: Object.fromEntries(
      entries.map((entry) => [entry.name, `${entry.dtype} ${entry.dimensions.join('x')} ${hashOf(entry)}`]),
    ),
  };
}

function expectedOf(name, outtype = 'auto') {
  const { metadata, tensors } = readJson(path.join(modelOf(name), 'converted.json'))[outtype];
  const parse = ([key, text]) => {
    const [, type, json] = /^((?:ARRAY of )?\w+) (.*)$/.exec(text);
    return [key, [type, JSON.parse(json)]];
  };
  return { metadata: Object.fromEntries(Object.entries(metadata).map(parse)), tensors };
}

const renamed = (name, rename) =>
  altered(modelOf(name), {
    tensors: (tensors) =>
      Object.fromEntries(Object.entries(tensors).map(([key, tensor]) => [rename(key), tensor])),
  });

describe("it equals the converter's", () => {
  test.each(readdirSync(fixture('mmproj')))('%s', async (name) => {
    for (const outtype of Object.keys(readJson(path.join(modelOf(name), 'converted.json')))) {
      const file = await convert(modelOf(name), outtype === 'auto' ? undefined : outtype.toUpperCase());
      expect(await contentsOf(file), outtype).toEqual(expectedOf(name, outtype));
    }
  });

  test.each(['gemma3', 'mistral3'])('%s, under the names that transformers 5 has in memory', async (name) => {
    const folder = renamed(
      name,
      (key) => `model.${key.replace('.vision_model.', '.').replace('.model.', '.')}`,
    );
    expect(await contentsOf(await convert(folder))).toEqual(expectedOf(name));
  });

  test('with [IMG_BREAK] in tokenizer.json alone', async () => {
    const folder = altered(modelOf('mistral3'), {});
    rmSync(path.join(folder, 'tokenizer_config.json'));
    const vocab = Object.fromEntries([...'abcdefghijkl'].map((token, id) => [token, id]));
    put(path.join(folder, 'tokenizer.json'), {
      model: { vocab },
      added_tokens: [{ id: 12, content: '[IMG_BREAK]' }],
    });
    expect(await contentsOf(await convert(folder))).toEqual(expectedOf('mistral3'));
  });
});

test('a tensor of several bands is reordered as a whole one is', async () => {
  const width = 11_000;
  const values = Float32Array.from({ length: width * 3 * 2 * 16 }, (_, index) => index);
  const folder = altered(modelOf('qwen3_5'), {
    config: (config) => ({ ...config, vision_config: { ...config.vision_config, hidden_size: width } }),
    tensors: (tensors) => ({
      ...tensors,
      'model.visual.patch_embed.proj.weight': f32([width, 3, 2, 4, 4], values),
    }),
  });
  const file = await convert(folder, 'F32');
  const bytes = readFileSync(file);
  const entry = (await readGguf(file, bytes.length)).entries.find(
    ({ name }) => name === 'v.patch_embd.weight.1',
  );
  const secondFrame = values.filter((index) => index % 32 >= 16);
  expect(
    bytes.subarray(entry.offset, entry.offset + entry.bytes).equals(Buffer.from(secondFrame.buffer)),
  ).toBe(true);
});

test('towers that do not match their config are refused', async () => {
  const withTower = (name, changes) =>
    convert(
      altered(modelOf(name), {
        config: (config) => ({ ...config, vision_config: { ...config.vision_config, ...changes } }),
      }),
    );
  await expect(withTower('gemma3', { num_hidden_layers: 1 })).rejects.toThrow(
    /does not call for.*layers\.1\./,
  );
  await expect(withTower('gemma3', { num_hidden_layers: 3 })).rejects.toThrow(/no weight for .*layers\.2\./);
  await expect(withTower('gemma4', { patch_size: 5 })).rejects.toThrow(/input_proj.weight is .*does not fit/);
  await expect(withTower('qwen3_vl', { deepstack_visual_indexes: [0, 3] })).rejects.toThrow(
    /"vision_config.deepstack_visual_indexes" is \[0,3\], where the tower has 3 layers\.$/,
  );
});

describe('in a job', () => {
  function start(source = withSampleTokenizer(modelOf('qwen3_5'))) {
    const folder = scratch();
    const mmproj = path.join(folder, `mmproj-${path.basename(source)}-F16.gguf`);
    const request = (name, more) => ({ path: source, out: path.join(folder, name), format: 'q8_0', ...more });
    return { source, folder, mmproj, request };
  }

  test('it is planned to the byte, written beside the GGUF, and not counted in its size', async () => {
    const { mmproj, request } = start();
    const plan = await engine().plan(request('a.gguf'));
    expect(existsSync(mmproj)).toBe(false);
    const result = await engine().quantize(request('a.gguf'));
    expect(result.mmproj).toEqual({ out: mmproj, bytes: statSync(mmproj).size });
    expect(plan.mmproj).toEqual(result.mmproj);
    expect(planLines(plan).join('\n')).toContain(`more, in ${mmproj}`);
    expect(result.bytes).toBe(statSync(result.out).size);
    expect(warningsOf(result)).not.toMatch(/left out|mmproj/);
    expect(await contentsOf(mmproj)).toEqual(expectedOf('qwen3_5'));
  });

  test('a recipe can leave it out, or choose its type', async () => {
    const { folder, request } = start();
    expect((await engine().quantize(request('a.gguf', { set: ['mmproj=false'] }))).mmproj).toBeUndefined();
    expect(readdirSync(folder).join()).not.toContain('mmproj');
    const { mmproj } = await engine().quantize(request('b.gguf', { set: ['mmproj=bf16'] }));
    expect(mmproj.out).toMatch(/-BF16\.gguf$/);
    expect(await contentsOf(mmproj.out)).toEqual(expectedOf('qwen3_5', 'bf16'));
  });

  test('a set writes one, above all its members', async () => {
    const { folder, mmproj, request } = start();
    const lists = { format: ['q8_0', 'q4_0'], size: [], bits: [] };
    const result = await engine().quantizeSet(request('{label}/model.gguf', { lists }));
    expect(readdirSync(folder, { recursive: true }).filter((name) => name.includes('mmproj'))).toEqual([
      path.basename(mmproj),
    ]);
    expect(setPlanLines(result).join('\n')).toContain(mmproj);
  });

  test('an identical one is shared, and another is replaced only by force', async () => {
    const { mmproj, request } = start();
    await Promise.all(
      ['a.gguf', 'b.gguf'].map(async (name) =>
        expect((await engine().quantize(request(name))).mmproj.out).toBe(mmproj),
      ),
    );
    const { ino } = statSync(mmproj);
    expect((await engine().quantize(request('c.gguf'))).mmproj.out).toBe(mmproj);
    expect(statSync(mmproj).ino).toBe(ino);

    const right = readFileSync(mmproj);
    const other = Buffer.from(right);
    other[other.length - 32] ^= 1;
    writeFileSync(mmproj, other);
    const kept = await engine().quantize(request('d.gguf'));
    expect(kept.mmproj).toBeUndefined();
    expect(warningsOf(kept)).toContain(`${mmproj} already exists`);
    expect(readFileSync(mmproj)).toEqual(other);
    await engine().quantize(request('d.gguf', { force: true }));
    expect(readFileSync(mmproj)).toEqual(right);
  });

  test('a method that changes the basis of the residual stream gets none', async () => {
    const plan = await engine().plan(
      start().request('a.gguf', { method: 'latmix', calibration: { sequences: 1, length: 8 } }),
    );
    expect(plan.mmproj).toBeUndefined();
    expect(warningsOf(plan)).toMatch(/No mmproj is written.*basis/);
  });

  test('a job that is cancelled leaves none', async () => {
    const { folder, request } = start();
    const controller = new AbortController();
    const update = () => controller.abort();
    await expect(
      engine().quantize(request('a.gguf'), { signal: controller.signal, update }),
    ).rejects.toThrow();
    expect(readdirSync(folder)).toEqual([]);
  });

  const withTensor = (name, change) => (source) =>
    altered(source, { tensors: (tensors) => ({ ...tensors, [name]: change(tensors[name]) }) });
  const withProcessor = (settings) => (source) => {
    const file = path.join(source, 'preprocessor_config.json');
    if (settings) put(file, settings);
    else rmSync(file);
    return source;
  };
  const besideLlama = () => {
    const layers = [0, 1].map((layer) => [
      `vision_tower.layers.${layer}.self_attn.q_proj.weight`,
      f32([2, 2], [1, 2, 3, 4]),
    ]);
    return withSampleTokenizer(
      altered(fixture('models/llama'), {
        tensors: (tensors) => ({ ...tensors, ...Object.fromEntries(layers) }),
      }),
    );
  };

  test.each([
    ['no preprocessor config', withProcessor(), /has no preprocessor_config\.json/],
    [
      'no mean',
      withProcessor({ image_std: [1, 1, 1] }),
      /preprocessor_config\.json: "image_mean" is missing/,
    ],
    ['an unknown projector', besideLlama, /does not know the projector/],
    [
      'a value beyond F16',
      withTensor('model.visual.merger.linear_fc2.weight', (tensor) =>
        f32(tensor.shape, valuesOf(tensor).fill(1e6)),
      ),
      /F16 cannot hold/,
    ],
  ])('with %s, the GGUF is written alone', async (_, change, cause) => {
    const { folder, request } = start(change(withSampleTokenizer(modelOf('qwen3_5'))));
    const result = await engine().quantize(request('a.gguf'));
    expect(warningsOf(result)).toMatch(/No mmproj is written/);
    expect(warningsOf(result)).toMatch(cause);
    expect(result.mmproj).toBeUndefined();
    expect(readdirSync(folder).filter((name) => !name.endsWith('.json'))).toEqual(['a.gguf']);
  });
});

/** What other people's GGUFs and imatrix files have, and ours do not. */

import { readFileSync, statSync, truncateSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { openWeight } from '../../src/checkpoint/checkpoint';
import { readContainer } from '../../src/checkpoint/containers';
import { GgufValue, texts, u32 } from '../../src/checkpoint/containers/gguf/values';
import { planGguf } from '../../src/checkpoint/containers/gguf/writer';
import { readImatrix } from '../../src/loading/imatrix';
import { weightNamed } from '../../src/loading/model';
import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { readAll } from '../../src/tensor/matrix';
import { bytesOf, fixture, loadTensors, put } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { altered, logitsOf, valuesIn } from '../support/running';

const F32 = fixture('gguf/llama/f32.gguf');
const MOE = fixture('models/qwen3_moe');

const floats = (name, values, dimensions = [values.length]) => ({
  name,
  type: 'F32',
  dimensions,
  data: bytesOf(Float32Array.from(values)),
});
const floatsOf = ({ data }) => new Float32Array(Uint8Array.from(data).buffer);

async function loadGguf(file) {
  const { values, entries } = await readContainer(file, statSync(file).size);
  const bytes = readFileSync(file);
  const tensors = entries.map(({ name, ggml, dtype, dimensions, offset, bytes: length }) => ({
    name,
    type: ggml?.type ?? dtype,
    dimensions: ggml?.dimensions ?? dimensions,
    data: bytes.subarray(offset, offset + length),
  }));
  return { values, tensors };
}

function saveGguf(tensors, values = new Map()) {
  const { header, bytes, extents } = planGguf(values, tensors);
  const file = Buffer.concat([header], bytes);
  for (const { name, data } of tensors) file.set(data, header.length + extents.get(name).start);
  return put(path.join(scratch(), 'model.gguf'), file);
}

async function moeGguf() {
  const out = path.join(scratch(), 'moe.gguf');
  const source = altered(MOE, {});
  const vocab = Object.fromEntries(Array.from({ length: 48 }, (_, id) => [String.fromCharCode(65 + id), id]));
  const bytes = { type: 'ByteLevel', add_prefix_space: false, trim_offsets: true, use_regex: true };
  put(path.join(source, 'tokenizer.json'), {
    version: '1.0',
    added_tokens: [],
    pre_tokenizer: bytes,
    decoder: bytes,
    model: { type: 'BPE', vocab, merges: [] },
  });
  await engine().quantize({ path: source, out, format: 'f32' });
  return out;
}

describe('a .scale tensor', () => {
  const expected = loadTensors(fixture('gguf/types/expected.safetensors'));
  const tensorOf = async (type) =>
    (await loadGguf(fixture('gguf/types/types.gguf'))).tensors.find(({ name }) => name === type);

  test.each(
    ['NVFP4', 'Q4_K', 'Q4_1', 'F16'].flatMap((type) => [
      [type, [4, 512], [0.01]],
      [type, [2, 2, 512], [0.01, -3]],
    ]),
  )('multiplies %s of shape %j, by bands and whole', async (type, dimensions, factors) => {
    const file = saveGguf([
      { ...(await tensorOf(type)), name: 'w.weight', dimensions },
      floats('w.scale', factors),
    ]);
    const { data } = expected[type];
    const wanted = data.map(
      (value, index) => value * factors[Math.floor((index * factors.length) / data.length)],
    );
    const model = await openModel(file);
    expect(model.listed.map(({ name }) => name)).toEqual(['w.weight']);
    const weight = weightNamed(model, 'w.weight');
    using band = await weight.values.read({ start: 1, end: 3 });
    expectClose(band.toArray(), wanted.slice(512, 3 * 512), 1e-6);
    using opened = await openWeight(weight);
    using whole = await readAll(opened.values);
    expectClose(whole.toArray(), wanted, 1e-6);
  });

  test.each([
    ['a Llama', () => F32],
    ['experts', moeGguf],
  ])('undoes a division of the weights of %s, in running and in a copy', async (_, source) => {
    const plain = await source();
    const { values, tensors } = await loadGguf(plain);
    const divided = tensors.flatMap((tensor) => {
      if (!/(attn_[qkv]|ffn_(up|gate|down)(_exps)?)\.weight/.test(tensor.name)) return tensor;
      const count = tensor.dimensions.length === 3 ? tensor.dimensions[0] : 1;
      const factors = Array.from({ length: count }, (_, expert) => 2 ** -(expert + 3));
      const weights = floatsOf(tensor);
      const stored = weights.map(
        (value, index) => value / factors[Math.floor((index * count) / weights.length)],
      );
      return [
        floats(tensor.name, stored, tensor.dimensions),
        floats(tensor.name.replace('weight', 'scale'), factors),
      ];
    });
    expect(divided.length).toBe(tensors.length + 12);
    const file = saveGguf(divided, values);
    const ids = [[1, 5, 9, 2, 7, 3]];
    expect(await logitsOf(file, ids)).toEqual(await logitsOf(plain, ids));
    const out = path.join(scratch(), 'copy.gguf');
    await engine().quantize({ path: file, out, format: 'f32' });
    expect(await logitsOf(out, ids)).toEqual(await logitsOf(plain, ids));
  });

  test("that is a parameter of Gemma 4's router stays a tensor of its own", async () => {
    const file = saveGguf(
      [
        floats('blk.0.ffn_gate_inp.weight', [1, 2, 3, 4], [2, 2]),
        floats('blk.0.ffn_gate_inp.scale', [5, 6]),
        floats('blk.0.ffn_down_exps.weight', [1, 2], [2, 1, 1]),
        floats('blk.0.ffn_down_exps.scale', [5, 6]),
      ],
      new Map([['general.architecture', GgufValue.of('gemma4')]]),
    );
    expect((await engine().inspect({ path: file })).tensors).toHaveLength(4);
    expect([...(await valuesIn(file, 'blk.0.ffn_down_exps.weight'))]).toEqual([1, 2]);
  });
});

describe('a tensor of an unknown type', () => {
  function retype(file, name, id) {
    const bytes = readFileSync(file);
    const rank = bytes.indexOf(texts([name])) + texts([name]).length;
    bytes.writeUInt32LE(id, rank + 4 + 8 * bytes.readUInt32LE(rank));
    return put(path.join(scratch(), 'fork.gguf'), bytes);
  }

  test.each([
    ['blk.1.attn_q.weight', () => F32],
    ['blk.1.ffn_up_exps.weight', moeGguf],
  ])('%s is listed and marked, and jobs that need it are refused', async (name, source) => {
    const plain = await source();
    const file = retype(plain, name, 133);
    const { tensors, problems } = await engine().check({ path: file });
    const { shape, bytes } = (await engine().inspect({ path: plain })).tensors.find(
      (own) => own.name === name,
    );
    expect(tensors.find((own) => own.name === name)).toMatchObject({
      format: 'unknown type 133',
      shape,
      bytes,
    });
    expect(problems).toEqual([
      { severity: 'warning', tensor: name, message: expect.stringMatching(/133.*fork/) },
    ]);
    expect(await valuesIn(file, 'blk.1.attn_k.weight')).toEqual(await valuesIn(plain, 'blk.1.attn_k.weight'));

    const out = path.join(scratch(), 'out');
    for (const job of [
      () => valuesIn(file, name),
      () => logitsOf(file, [[1, 2]]),
      () => engine().plan({ path: file, out, format: 'int8' }),
      () => engine().plan({ path: file, out: `${out}.gguf`, format: 'q8_0' }),
      () => engine().dequantize({ path: file, out, dtype: 'f32' }),
      () => engine().compare({ reference: plain, candidates: [{ path: file }] }),
    ])
      await expect(job()).rejects.toThrow(/cannot be read. It has the GGUF type 133/);
  });

  test('that is no parameter does not keep the model from running, and a cut before it shows', async () => {
    const { values, tensors } = await loadGguf(F32);
    const name = 'blk.2.nextn.eh_proj.weight';
    const file = retype(saveGguf([...tensors, floats(name, Array(64).fill(1), [2, 32])], values), name, 31);
    expect((await openModel(file)).problems[0].message).toMatch(/llama.cpp has retired/);
    expect(await logitsOf(file, [[1, 2]])).toEqual(await logitsOf(F32, [[1, 2]]));
    truncateSync(file, statSync(file).size - 256);
    expect((await openModel(file)).problems[0]).toMatchObject({ severity: 'error', tensor: name });
  });
});

describe("llama-imatrix's older .dat", () => {
  const [DAT, GGUF] = ['dat', 'gguf'].map((ending) => fixture(`gguf/llama/imatrix.${ending}`));

  test('holds what the GGUF that it was converted from does', async () => {
    const { tensors } = await engine().inspect({ path: GGUF });
    expect(await engine().inspect({ path: DAT })).toMatchObject({
      layout: 'imatrix',
      problems: [],
      tensors: { length: 14 },
    });
    for (const { name } of tensors) expectClose(await valuesIn(DAT, name), await valuesIn(GGUF, name), 1e-6);
  });

  test('weighs a quantization, under any name', async () => {
    const weigh = async (file) => {
      const out = path.join(scratch(), 'out.gguf');
      await engine().quantize({ path: F32, out, format: 'q4_0', calibration: { file } });
      return valuesIn(out, 'blk.0.ffn_up.weight');
    };
    expectClose(
      await weigh(put(path.join(scratch(), 'weights.bin'), readFileSync(DAT))),
      await weigh(GGUF),
      1e-3,
    );
  });

  test('gives each expert its own stretch of the row', async () => {
    const network = runnable(await openModel(await moeGguf()));
    const stack = weightNamed(network.model, 'blk.0.ffn_up_exps.weight');
    const [experts, , width] = stack.dimensions;
    const datOf = (length) => {
      const sums = Float32Array.from({ length }, (_, index) => 2 * index);
      const head = [u32(1), u32(stack.name.length), Buffer.from(stack.name), u32(2), u32(length)];
      return put(path.join(scratch(), 'imatrix.dat'), Buffer.concat([...head, bytesOf(sums)]));
    };
    using row = await readAll((await readImatrix(datOf(experts * width), network)).get(stack.members[2]));
    expect([...row.toArray()]).toEqual(Array.from({ length: width }, (_, index) => 2 * width + index));
    await expect(readImatrix(datOf(width), network)).rejects.toThrow('made for another model');
  });
});

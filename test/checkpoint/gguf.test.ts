import { cpSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { readContainer } from '../../src/checkpoint/containers';
import { GgufValue } from '../../src/checkpoint/containers/gguf/values';
import { planGguf } from '../../src/checkpoint/containers/gguf/writer';
import { decodeRecords, encodeRecords } from '../../src/checkpoint/layouts/ggml/codec';
import { GGML_TYPES, ggmlFormat, isWritable } from '../../src/formats/ggml';
import { decodeBand, QuantizedWeight } from '../../src/formats/quantized';
import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { loadText } from '../../src/loading/text';
import { quantizeWeight } from '../../src/methods/pipeline';
import { allRows } from '../../src/tensor/matrix';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { fixture, loadTensors, put } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { transpose } from '../support/linear-algebra';
import { inputsOf, logitsOf, SAMPLE, valuesIn } from '../support/running';

const [HF, F32] = [fixture('gguf/llama/hf'), fixture('gguf/llama/f32.gguf')];
const IMATRIX = fixture('gguf/llama/imatrix.gguf');
const TEXT = { file: fixture('gguf/llama/calibration.txt'), sequences: 4, length: 32 };

const errorOf = async (reference, file) =>
  (await engine().compare({ reference, candidates: [{ path: file }] })).candidates[0].relativeError;

describe('reading', () => {
  test('an F32 GGUF differs from its source by exactly zero, whichever is the reference', async () => {
    expect([await errorOf(HF, F32), await errorOf(F32, HF)]).toEqual([0, 0]);
  });

  test('a lone GGUF runs as transformers runs its source', async () => {
    const { input_ids: ids, logits } = loadTensors(fixture('gguf/llama/reference.safetensors'));
    expectClose(await logitsOf(F32, [ids.data]), logits.data, 1e-4);
    const { candidates } = await engine().compare({ reference: F32, candidates: [{ path: HF }], text: TEXT });
    expect(candidates[0].kl).toBeCloseTo(0, 8);
  });

  test('any part of a split file opens the whole, and a missing part is named', async () => {
    const second = 'split-00002-of-00003.gguf';
    expect(await errorOf(HF, fixture('gguf/llama', second))).toBeLessThan(0.01);
    const folder = scratch();
    cpSync(fixture('gguf/llama'), folder, { recursive: true });
    rmSync(path.join(folder, 'split-00003-of-00003.gguf'));
    expect((await engine().inspect({ path: path.join(folder, second) })).problems[0].message).toMatch(
      /split-00003-of-00003.gguf is missing/,
    );
  });

  test('a huge array is listed by its length, and searched on request', async () => {
    const tokens = Array.from({ length: 400_000 }, (_, id) => `a long token, number ${id}`);
    const { header } = planGguf(new Map([['tokenizer.ggml.tokens', GgufValue.of(tokens)]]), []);
    const file = put(path.join(scratch(), 'large.gguf'), header);
    const { inspect, items } = engine();
    expect((await inspect({ path: file })).metadata).toEqual([
      { key: 'tokenizer.ggml.tokens', value: '400,000 items', length: 400_000 },
    ]);
    expect(await items({ path: file, key: 'tokenizer.ggml.tokens', search: 'NUMBER 399999' })).toEqual([
      { index: 399_999, text: tokens.at(-1) },
    ]);
  });

  test("an imatrix shows each input's mean square, as our own calibration finds it", async () => {
    const { sequences } = await loadText(runnable(await openModel(HF)), 'calibration', TEXT);
    const rows = await inputsOf(HF, sequences, 'model.layers.0.self_attn.q_proj.weight');
    const meanSquares = transpose(rows).map(
      (column) => column.reduce((sum, x) => sum + x * x, 0) / rows.length,
    );
    // llama-imatrix starts each chunk with a BOS, so the tokens differ a little.
    expectClose(await valuesIn(IMATRIX, 'blk.0.attn_q.weight'), meanSquares, 0.15);
  });

  test('dequantizing gives the Hugging Face folder back', async () => {
    const out = path.join(scratch(), 'out');
    await engine().dequantize({ path: F32, out, dtype: 'f32' });
    expect(loadTensors(path.join(out, 'model.safetensors'))).toEqual(
      loadTensors(path.join(HF, 'model.safetensors')),
    );
  });
});

describe('writing', () => {
  const entriesOf = async (file) =>
    new Map((await readContainer(file, statSync(file).size)).entries.map((entry) => [entry.name, entry]));
  const bytesIn = ({ file, offset, bytes }) => readFileSync(file).subarray(offset, offset + bytes);
  async function write(source, request) {
    const out = path.join(scratch(), 'out.gguf');
    const result = await engine().quantize({ path: source, out, ...request });
    expect(statSync(out).size).toBe(result.bytes);
    return out;
  }

  test.each([HF, F32])("F32 has the converter's tensors, byte for byte", async (source) => {
    const [ours, theirs] = [await entriesOf(await write(source, { format: 'f32' })), await entriesOf(F32)];
    expect([...ours.keys()].sort()).toEqual([...theirs.keys()].sort());
    for (const [name, entry] of theirs)
      expect(bytesIn(ours.get(name)).equals(bytesIn(entry)), name).toBe(true);
  });

  test("with its imatrix, Q4_0 has llama-quantize's types and about its error", async () => {
    const [ours, theirs] = [
      await write(HF, { format: 'q4_0', calibration: { file: IMATRIX } }),
      fixture('gguf/llama/quantized.gguf'),
    ];
    const types = async (file) =>
      (await engine().inspect({ path: file })).tensors.map(({ name, format }) => [name, format]);
    expect(await types(ours)).toEqual(await types(theirs));
    expect(await errorOf(HF, ours)).toBeLessThan(1.02 * (await errorOf(HF, theirs)));
  });

  test.each(Object.keys(GGML_TYPES).filter(isWritable))(
    "%s errs no more than ggml's encoder, and survives its records",
    async (type) => {
      const expected = loadTensors(fixture('gguf/types/expected.safetensors'));
      const source = expected.source.data;
      const [fitted, reread] = scoped(() => {
        const weight = quantizeWeight({
          name: type,
          weights: Tensor.of(source, { rows: 4, columns: 512 }),
          format: ggmlFormat(type),
        });
        const [part] = weight.parts;
        const again = new QuantizedWeight(weight.shape, [
          decodeRecords(type, encodeRecords(type, part), part.region),
        ]);
        return [weight, again].map((own) => own.draw(allRows(own.shape), decodeBand).toArray());
      });
      expectClose(reread, fitted, 0);
      const distance = (values) => Math.hypot(...values.map((value, index) => value - source[index]));
      expect(distance(fitted)).toBeLessThan(1.04 * distance(expected[type.toUpperCase()].data));
    },
  );

  test('the plan gives the real type of each tensor, and says where it falls back', async () => {
    const plan = (more) =>
      engine().plan({ path: SAMPLE, out: path.join(scratch(), 'x.gguf'), format: 'q4_k_m', ...more });
    const typeOf = ({ tensors }, name) => tensors.find((tensor) => tensor.name === `${name}.weight`).format;
    const mixed = await plan();
    expect(
      ['token_embd', 'blk.0.attn_q', 'blk.0.ffn_down', 'blk.5.ffn_down', 'output_norm'].map((name) =>
        typeOf(mixed, name),
      ),
    ).toEqual(['q8_0', 'q5_0', 'q4_k', 'q6_k', 'f32']);
    expect(mixed.problems[0].message).toMatch(/36 tensors .* fall back to q5_0, q8_0/);
    expect(typeOf(await plan({ format: 'q4_0', pure: true }), 'token_embd')).toBe('q4_0');
  });

  test.each([
    [{ path: fixture('models/opt') }, /architecture opt, for which Quantlens cannot write GGUF/],
    [{ path: fixture('models/llama') }, /no tokenizer.json or tokenizer.model/],
    [{ format: 'mxfp6' }, /GGUF cannot hold mxfp6/],
    [{ method: 'mr-gptq' }, /GGUF cannot hold a rotation/],
    [{ calibration: { file: IMATRIX } }, /made for another model/],
    [{ method: 'gptq', calibration: { file: IMATRIX } }, /gptq needs to run the model/],
  ])('%o is refused', async (request, message) => {
    const folder = scratch();
    await expect(
      engine().quantize({ path: SAMPLE, out: path.join(folder, 'x.gguf'), ...request }),
    ).rejects.toThrow(message);
    expect(readdirSync(folder)).toEqual([]);
  });
});

import { readFileSync } from 'node:fs';
import path from 'node:path';

import fc from 'fast-check';
import { expect, test } from 'vitest';

import { entriesFor, parseTypeRule, typeInList } from '../../src/formats/type-list';
import { fixture, put, readJson } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const HF = fixture('gguf/llama/hf');
const THEIRS = fixture('gguf/llama/quantized.gguf');

const plan = (request) => engine().plan({ path: SAMPLE, out: path.join(scratch(), 'x.gguf'), ...request });
const typesOf = ({ tensors }) => Object.fromEntries(tensors.map(({ name, format }) => [name, format]));
const listOf = (text) => put(path.join(scratch(), 'types.txt'), text);

test('a list names each tensor, and none that its name is part of', () => {
  const name = fc
    .tuple(
      fc.constantFrom('', 'blk.1.', 'blk.11.', 'blk.2.'),
      fc.constantFrom('output', 'attn_output', 'attn_q', 'attn_qxweight', 'A b=(', 'per_layer_output'),
    )
    .map(([layer, kind]) => `${layer}${kind}.weight`);
  const types = fc.dictionary(name, fc.constantFrom('q4_k', 'q8_0', 'f16'));
  const property = fc.property(types, name, (own, asked) => {
    const text = entriesFor(new Map(Object.entries(own))).join('\n');
    const rules = (text.match(/\S+/g) ?? []).map((entry) => parseTypeRule(entry, 'x'));
    expect(typeInList(rules, asked)).toBe(own[asked]);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a GGUF's types are copied from its header alone, and the record has them in place of the file", async () => {
  const bytes = readFileSync(THEIRS);
  const cut = put(path.join(scratch(), 'cut.gguf'), bytes.subarray(0, bytes.length - 2000));
  const out = path.join(scratch(), 'x.gguf');
  const result = await engine().quantize({ path: HF, out, tensorTypes: cut, format: 'q8_0' });
  expect(typesOf(result)).toEqual(typesOf(await engine().inspect({ path: THEIRS })));
  expect(result.problems).toEqual([]);
  const { entries } = await engine().tensorTypes({ path: THEIRS });
  expect(readJson(`${out}.quantlens-record.json`).recipe.tensorTypes).toEqual(entries);
});

test("an allocator's list gives the types that it would have written, and auto keeps to it", async () => {
  const calibration = { sequences: 1, length: 64 };
  const recipe = { path: SAMPLE, bits: 5.5, menu: ['q4_0', 'q5_0', 'q8_0'], calibration };
  const { out: list } = await engine().tensorTypes({ ...recipe, out: path.join(scratch(), 'types.txt') });
  const written = typesOf(await engine().quantize({ ...recipe, out: path.join(scratch(), 'x.gguf') }));
  expect(new Set(Object.values(written)).size).toBeGreaterThan(3);
  expect(typesOf(await plan({ tensorTypes: list, method: 'auto', calibration }))).toEqual(written);
});

test('an override outranks the list, whose tensors an allocator leaves alone', async () => {
  const overrides = [{ pattern: 'blk.0.ffn_up', format: 'q5_0' }];
  const types = typesOf(await plan({ tensorTypes: ['ffn_up=q8_0'], overrides, bits: 5.5 }));
  expect([types['blk.0.ffn_up.weight'], types['blk.1.ffn_up.weight']]).toEqual(['q5_0', 'q8_0']);
});

test('a recipe file names its list by a path from its own folder', async () => {
  const folder = path.dirname(listOf('attn_k=q4_1'));
  const recipe = put(path.join(folder, 'r.quantlens.json'), { tensorTypes: 'types.txt' });
  expect(typesOf(await plan({ recipe }))['blk.3.attn_k.weight']).toBe('q4_1');
});

test.each([
  [() => listOf('ffn_down=q6_k attn_z=q8_0'), /no matrix of .* matches attn_z=q8_0/],
  [() => THEIRS, /lacks \d+ tensors of .* whose types the format decides/],
])('what a list does not cover is a warning', async (make, message) => {
  const { problems } = await plan({ tensorTypes: make() });
  expect(problems.map((problem) => problem.message).join()).toMatch(message);
});

test.each([
  ['# comment', /types.txt: "#" is not PATTERN=TYPE/],
  ['ffn_down=q4_k_m', /names no GGUF type/],
  ['ffn_(down=q4_k', /has a faulty pattern/],
  ['ffn_down=tq1_0', /ffn_down.weight is to be tq1_0, which Quantlens reads but cannot write/],
  [' ', /is empty/],
])('"%s" is refused', async (text, message) => {
  await expect(plan({ tensorTypes: listOf(text) })).rejects.toThrow(message);
});

test('a folder takes no list, and an imatrix has no types', async () => {
  await expect(plan({ tensorTypes: ['a=q8_0'], out: scratch() })).rejects.toThrow(/is for a GGUF/);
  await expect(plan({ tensorTypes: fixture('gguf/llama/imatrix.gguf') })).rejects.toThrow(/is no GGUF model/);
});

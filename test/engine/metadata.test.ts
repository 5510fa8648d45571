import { cpSync, existsSync, readdirSync, readFileSync, truncateSync } from 'node:fs';
import path from 'node:path';

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { readContainer } from '../../src/checkpoint/containers';
import { readRecord } from '../../src/checkpoint/output/record';
import { formatAssignment, parseAssignment } from '../../src/protocol/metadata';
import { bytesOf, fixture, put, readJson } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';

const F32 = fixture('gguf/llama/f32.gguf');
const TEMPLATE = 'tokenizer.chat_template';
const EOS = 'tokenizer.ggml.eos_token_id';
const PLAIN =
  '{{ bos_token }}{% for m in messages %}{{ m.role }}: {{ m.content }}{{ eos_token }}{% endfor %}';

const edit = (source, assignments, rest = {}, call = {}) =>
  engine().metadata({ path: source, set: assignments.map(parseAssignment), ...rest }, call);
const entry = (report, key) => report.metadata.find((own) => own.key === key);
const messages = (report) => report.problems.map(({ severity, message }) => `${severity}: ${message}`);
const newFile = () => path.join(scratch(), 'new.gguf');

// GGUF by hand, from its specification, so that these tests do not lean on the code that they test.
const u32 = (value) => bytesOf(Uint32Array.of(value));
const u64 = (value) => bytesOf(BigUint64Array.of(BigInt(value)));
const string = (text) => Buffer.concat([u64(Buffer.from(text).length), Buffer.from(text)]);
const packed = (Kind) => (value) => bytesOf(Kind.of(value));
const whole = (min, max) => fc.integer({ min, max });

/** In the order of their ids; 9 is the array. */
const TYPES = [
  ['uint8', packed(Uint8Array), whole(0, 255)],
  ['int8', packed(Int8Array), whole(-128, 127)],
  ['uint16', packed(Uint16Array), whole(0, 65535)],
  ['int16', packed(Int16Array), whole(-32768, 32767)],
  ['uint32', packed(Uint32Array), whole(0, 2 ** 32 - 1)],
  ['int32', packed(Int32Array), fc.integer()],
  ['float32', packed(Float32Array), fc.float({ noNaN: true })],
  ['bool', packed(Uint8Array), fc.boolean()],
  ['string', string, fc.oneof(fc.string({ unit: 'binary' }), fc.constantFrom('int:5', 'a=b', '[1]', '\n'))],
  undefined,
  ['uint64', packed(BigUint64Array), fc.bigInt(0n, 2n ** 64n - 1n)],
  ['int64', packed(BigInt64Array), fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)],
  ['float64', packed(Float64Array), fc.double({ noNaN: true })],
];

const literal = (value) => (Object.is(value, -0) ? '-0' : String(value));
const typedValues = fc.oneof(
  ...TYPES.flatMap((row, id) => {
    if (!row) return [];
    const [type, encode, values] = row;
    return [
      values.map((value) => ({ type, value: literal(value), bytes: [u32(id), encode(value)] })),
      fc.array(values, { maxLength: 5 }).map((items) => ({
        type: `${type}[]`,
        value: type === 'string' ? JSON.stringify(items) : `[${items.map(literal)}]`,
        bytes: [u32(9), u32(id), u64(items.length), ...items.map(encode)],
      })),
    ];
  }),
);

/** With one tensor, of a type that no ggml has. */
function gguf(pairs, data, alignment = 32) {
  const all = [['general.alignment', [u32(4), u32(alignment)]], ...pairs];
  const header = Buffer.concat([
    ...[Buffer.from('GGUF'), u32(3), u64(1), u64(all.length)],
    ...all.flatMap(([key, bytes]) => [string(key), ...bytes]),
    ...[string('weight'), u32(1), u64(data.length), u32(4242), u64(0)],
  ]);
  return Buffer.concat([header, Buffer.alloc((alignment - (header.length % alignment)) % alignment), data]);
}

describe('writing', () => {
  test('values of every type are written to the byte, at any alignment, and are listed as they set', async () => {
    const folder = scratch();
    const out = path.join(folder, 'new.gguf');
    const cases = [fc.array(typedValues, { minLength: 12, maxLength: 24 }), fc.constantFrom(8, 32, 64, 4096)];
    const property = fc.asyncProperty(
      ...cases,
      fc.uint8Array({ minLength: 1 }),
      async (values, alignment, data) => {
        const source = put(
          path.join(folder, 'old.gguf'),
          gguf([['gone', [u32(8), string('x')]]], data, alignment),
        );
        const set = values.map(({ type, value }, index) =>
          formatAssignment({ key: `key${index}`, type, value }),
        );
        await edit(source, set, { remove: ['gone'], out, force: true });
        const pairs = values.map(({ bytes }, index) => [`key${index}`, bytes]);
        expect(readFileSync(out).equals(gguf(pairs, data, alignment))).toBe(true);

        const listed = (await edit(out, [])).metadata.slice(1);
        expect(listed.map(({ type }) => type)).toEqual(values.map(({ type }) => type));
        const again = await edit(
          out,
          listed.map(({ key, value }) => formatAssignment({ key, value })),
        );
        expect(again).toMatchObject({ changes: [], problems: [] });
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 20 });
  });

  test.each(['quantized.gguf', 'split-00002-of-00003.gguf'])(
    '%s keeps the bytes of every tensor',
    async (name) => {
      const source = fixture('gguf/llama', name);
      const { files, written } = await edit(source, [`${TEMPLATE}=${PLAIN}`], { out: newFile() });
      const names = files.map((file) => path.basename(file).replace(/^[a-z]+/, 'new'));
      expect(readdirSync(path.dirname(written[0]))).toEqual(names);
      const tensorsOf = async (file) => {
        const { entries } = await readContainer(file, readFileSync(file).length);
        const bytes = readFileSync(file);
        return entries.map((own) => [own.name, bytes.toString('base64', own.offset, own.offset + own.bytes)]);
      };
      for (const [index, file] of files.entries())
        expect(await tensorsOf(written[index])).toEqual(await tensorsOf(file));
      expect(entry(await edit(written.at(-1), []), TEMPLATE).value).toBe(PLAIN);
    },
  );

  test('one item of an array is set, and tokens that are not UTF-8 stay as they are', async () => {
    const tokens = (last) => [['tokens', [u32(9), u32(8), u64(2), string([0xff, 0xfe]), string(last)]]];
    const data = Buffer.from('data');
    const source = put(path.join(scratch(), 'old.gguf'), gguf(tokens('[PAD1]'), data));
    const { written } = await edit(source, ['tokens[1]=<tool>'], { out: newFile() });
    expect(readFileSync(written[0])).toEqual(gguf(tokens('<tool>'), data));
  });

  test('data of several chunks is copied whole, and cancelling leaves nothing', async () => {
    const data = Buffer.alloc(2 ** 24 + 1000, 'seventeen letters');
    const source = put(path.join(scratch(), 'old.gguf'), gguf([], data));
    const out = newFile();
    const controller = new AbortController();
    const call = { signal: controller.signal, update: () => controller.abort() };
    await expect(edit(source, ['a=1'], { out }, call)).rejects.toMatchObject({ name: 'AbortError' });
    expect(readdirSync(path.dirname(out))).toEqual([]);
    await edit(source, ['a=1'], { out });
    expect(readFileSync(out).equals(gguf([['a', [u32(4), u32(1)]]], data))).toBe(true);
  });

  test('the job record follows to another folder, and that of a replaced file goes', async () => {
    const home = scratch();
    const source = put(path.join(home, 'old.gguf'), readFileSync(F32));
    const recipe = { calibration: { file: 'text.md' } };
    put(`${source}.quantlens-record.json`, { version: 1, source: 'hf', recipe, tensors: [], later: true });
    const out = path.join(home, 'inner/new.gguf');
    await edit(source, ['general.name=New'], { out });
    expect((await readRecord({ path: out })).source).toBe(path.join(home, 'hf'));
    const record = `${out}.quantlens-record.json`;
    expect(readJson(record)).toMatchObject({ recipe: { calibration: { file: '../text.md' } }, later: true });
    await edit(F32, ['general.name=New'], { out, force: true });
    expect(existsSync(record)).toBe(false);
  });

  test('the source, a file that exists, and a source that is not whole are refused', async () => {
    const folder = scratch();
    const source = put(path.join(folder, 'old.gguf'), readFileSync(F32));
    const write = (from, out, force?) => edit(from, ['a=1'], { out, force });
    await expect(write(source, source, true)).rejects.toThrow('never written to');
    await expect(write(F32, source)).rejects.toThrow('--force');
    truncateSync(source, readFileSync(F32).length - 100);
    await expect(write(source, newFile())).rejects.toThrow('100 bytes missing');
    cpSync(fixture('gguf/llama/split-00001-of-00003.gguf'), source);
    await expect(write(source, newFile())).rejects.toThrow('its model has 3 files');
    await expect(write(fixture('gguf/llama/hf'), newFile())).rejects.toThrow('is not a GGUF file');
  });
});

describe('edits', () => {
  test.each([
    ['llama.rope.freq_base=500000', { type: 'float32', value: '500000' }],
    ['llama.rope.scaling.factor=4', { type: 'float32' }],
    ['general.sampling.top_k=40', { type: 'int32' }],
    ['general.version=1.0', { type: 'string', value: '1.0' }],
    ['own.count=7', { type: 'uint32' }],
    ['own.offset=-7', { type: 'int32' }],
    ['own.large=5000000000', { type: 'uint64' }],
    ['own.rate=1e-5', { type: 'float32', value: '0.00001' }],
    ['own.flag=true', { type: 'bool' }],
    ['own.sizes=[1, 2.5]', { type: 'float32[]' }],
    ['own.note=[see below]', { type: 'string' }],
    ['own.note:string=7', { type: 'string' }],
    [`${EOS}=<unk>`, { type: 'uint32', value: '0', token: '<unk>' }],
  ])('%s gives %o', async (assignment, expected) => {
    const report = await edit(F32, [assignment]);
    expect(report.problems).toEqual([]);
    expect(entry(report, parseAssignment(assignment).key)).toMatchObject(expected);
  });

  test.each([
    [['llama.context_length=-1'], 'from 0 to 4294967295'],
    [['llama.context_length=8.5'], 'a whole number'],
    [['llama.rope.freq_base=1e39'], 'float32, which "1e39" does not fit'],
    [['llama.rope.freq_base='], 'does not fit'],
    [['own:uint8[]=[1, 256]'], 'own[1] is of type uint8'],
    [['general.tags=chat'], 'a JSON array'],
    [[`${EOS}=99999`], /the vocabulary has [\d,]+ tokens/],
    [[`${EOS}=<unl>`], 'Did you mean "<unk>"?'],
    [['general.alignment=64'], 'The place of every tensor'],
    [['split.count=2'], 'llama-gguf-split'],
    [['tokenizer.ggml.tokens=["a"]'], 'needs an item for each token'],
    [['tokenizer.ggml.tokens[99999]=a'], 'no item 99999'],
    [['a=1', 'a=2'], 'edited twice'],
    [['a b=1'], 'cannot be a key'],
    [[`${TEMPLATE}={% for m in messages %}`], 'ends inside a tag or a block'],
    [[`${TEMPLATE}={{ raise_exception('No roles') }}`], 'No roles'],
    [[`${TEMPLATE}={{ range(9999999999) }}`], 'a range of over 100000'],
    [[`${TEMPLATE}={% macro f() %}{{ f() }}{% endmacro %}{{ f() }}`], 'does not render'],
  ])('%j is refused, and nothing is written', async (assignments, cause) => {
    const out = newFile();
    await expect(edit(F32, assignments, { out })).rejects.toThrow(cause);
    expect(readdirSync(path.dirname(out))).toEqual([]);
  });

  test.each([
    ['llama.block_count=1', 'describes the tensors'],
    ['llama.context_lenght=64', 'Did you mean "llama.context_length"?'],
    ['llama.context_length:string=64', 'where uint32 is usual'],
    [`${TEMPLATE}=chatml`, "leaves the user's last message out"],
    [`${TEMPLATE}=<|im_start|>${PLAIN}`, 'writes <|im_start|>, which the vocabulary does not have'],
  ])('%s is allowed, with a warning', async (assignment, warning) => {
    const report = await edit(F32, [assignment]);
    expect(report.problems).toEqual([expect.objectContaining({ severity: 'warning' })]);
    expect(messages(report)[0]).toContain(warning);
  });
});

describe('chat templates', () => {
  test("a preview uses the edited stop token, marks special tokens, and takes the user's variables", async () => {
    const text = JSON.stringify({ messages: [{ role: 'user', content: 'Hi' }], mood: '!' });
    const { previews } = await edit(F32, [`${TEMPLATE}= ${PLAIN}{{ mood }}`, `${EOS}=0`], {
      preview: { text },
    });
    expect(previews[0].pieces).toEqual([
      { text: ' ' },
      { text: '<s>', token: 1 },
      { text: 'user: Hi' },
      { text: '<unk>', token: 0 },
      { text: '!' },
    ]);
  });

  test('one that refuses a system message is sound', async () => {
    const strict = `{% if messages[0].role == 'system' %}{{ raise_exception('No system') }}{% endif %}${PLAIN}`;
    const { previews, problems } = await edit(F32, [`${TEMPLATE}=${strict}`], { preview: {} });
    expect(problems).toEqual([]);
    expect(previews[0]).toMatchObject({ text: expect.stringMatching(/^<s>user/), note: expect.any(String) });
  });

  test('one that never ends is stopped', async () => {
    const endless = '{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}';
    expect(messages(await edit(F32, [`${TEMPLATE}=${endless}`]))).toEqual([
      expect.stringMatching(/^error.*still running/),
    ]);
  });

  test('one that was broken already does not hold up other edits', async () => {
    const source = put(path.join(scratch(), 'old.gguf'), gguf([[TEMPLATE, [u32(8), string('{{')]]], u32(0)));
    const report = await edit(source, ['a=1'], { preview: {}, out: newFile() });
    expect(messages(report)).toEqual([expect.stringMatching(/^warning.*does not render/)]);
  });

  test('one that does not render is written on request', async () => {
    const { written, problems } = await edit(F32, [`${TEMPLATE}={{`], {
      allowUnrendered: true,
      out: newFile(),
    });
    expect(problems).toMatchObject([{ severity: 'warning' }]);
    expect(entry(await edit(written[0], []), TEMPLATE).value).toBe('{{');
  });

  test('named ones come from a tokenizer_config.json, and their list is kept in step', async () => {
    const held = ['default', 'tool use'].map((name) => ({ name, template: PLAIN }));
    const file = put(path.join(scratch(), 'tokenizer_config.json'), { chat_template: held });
    const out = newFile();
    const report = await engine().metadata({ path: F32, set: await engine().chatTemplates({ file }), out });
    expect(entry(report, 'tokenizer.chat_templates').value).toBe('["tool_use"]');
    const { changes } = await edit(out, [], { remove: [`${TEMPLATE}.tool_use`] });
    expect(changes.map(({ key, after }) => [key, after])).toEqual([
      [`${TEMPLATE}.tool_use`, undefined],
      ['tokenizer.chat_templates', undefined],
    ]);
  });
});

import {
  appendFileSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  truncateSync,
} from 'node:fs';
import path from 'node:path';
import { gzipSync } from 'node:zlib';

import fc from 'fast-check';
import { describe, expect, test } from 'vitest';

import { openCheckpoint } from '../../src/checkpoint/open';
import { Failure } from '../../src/protocol/errors';
import { readAll } from '../../src/tensor/matrix';
import { f32, frame, put, saveTensors } from '../support/files.mjs';
import { scratch } from '../support/harness';
import { saveLlama, saveSparseLlama } from '../support/synthetic.mjs';

async function read(weight, rows) {
  using values = await (rows ? weight.values.read(rows) : readAll(weight.values));
  return [...values.toArray()];
}

const inScratch = (name) => path.join(scratch(), name);
const names = (checkpoint) => checkpoint.weights.map(({ name }) => name);

describe('dtypes', () => {
  test.each([
    ['F64', Float64Array.of(1.5, -2), [1.5, -2]],
    ['F32', Float32Array.of(1.5, -2), [1.5, -2]],
    ['F16', Uint16Array.of(0x3e00, 0xc000), [1.5, -2]],
    ['BF16', Uint16Array.of(0x3fc0, 0xc000), [1.5, -2]],
    ['F8_E4M3', Uint8Array.of(0x3c, 0xfe), [1.5, -448]],
    ['F8_E5M2', Uint8Array.of(0x3e, 0xfc), [1.5, -Infinity]],
    ['F8_E4M3FNUZ', Uint8Array.of(0x7f, 0x80), [240, NaN]],
    ['F8_E5M2FNUZ', Uint8Array.of(0x7f, 0x40), [57344, 1]],
    ['F8_E8M0', Uint8Array.of(127, 130), [1, 8]],
    ['F6_E2M3', Uint8Array.of(0b11_001000, 0b0000_1111, 0b011111_00), [1, -7.5, 0, 7.5]],
    ['F6_E3M2', Uint8Array.of(0b11_001100, 0b0000_1111, 0b011111_00), [1, -28, 0, 28]],
    ['F4', Uint8Array.of(0xf3), [1.5, -6]],
    ['I64', BigInt64Array.of(2n ** 40n, -3n), [2 ** 40, -3]],
    ['I32', Int32Array.of(70000, -3), [70000, -3]],
    ['I16', Int16Array.of(300, -3), [300, -3]],
    ['I8', Int8Array.of(127, -128), [127, -128]],
    ['U64', BigUint64Array.of(2n ** 63n, 3n), [2 ** 63, 3]],
    ['U32', Uint32Array.of(2 ** 31, 3), [2 ** 31, 3]],
    ['U16', Uint16Array.of(65535, 3), [65535, 3]],
    ['U8', Uint8Array.of(255, 3), [255, 3]],
    ['BOOL', Uint8Array.of(1, 0), [1, 0]],
  ])('%s', async (dtype, data, expected) => {
    const file = saveTensors(inScratch('a.safetensors'), { w: { dtype, shape: [expected.length], data } });
    expect(await read((await openCheckpoint(file)).weights[0])).toEqual(expected);
  });

  test('a row of F4 may start inside a byte', async () => {
    const file = saveTensors(inScratch('a.safetensors'), {
      w: { dtype: 'F4', shape: [2, 3], data: Uint8Array.of(0x21, 0x43, 0x65) },
    });
    expect(await read((await openCheckpoint(file)).weights[0], { start: 1, end: 2 })).toEqual([2, 3, 4]);
  });
});

function saveShards(folder) {
  const files = ['model-00001-of-00002.safetensors', 'model-00002-of-00002.safetensors'];
  saveTensors(path.join(folder, files[0]), { a: f32([1], [1]) });
  saveTensors(path.join(folder, files[1]), { b: f32([1], [2]) });
  put(path.join(folder, 'model.safetensors.index.json'), { weight_map: { a: files[0], b: files[1] } });
  return [...files, 'model.safetensors.index.json'].map((name) => path.join(folder, name));
}

describe('finding the files', () => {
  test('the folder, the index and any shard open the same model, even with no index', async () => {
    const folder = scratch();
    const files = saveShards(folder);
    for (const given of [folder, ...files])
      expect(await openCheckpoint(given)).toMatchObject({
        path: folder,
        problems: [],
        weights: [{ name: 'a' }, { name: 'b' }],
      });
    rmSync(files[2]);
    for (const given of [folder, files[1]]) expect(names(await openCheckpoint(given))).toEqual(['a', 'b']);
  });

  test("another file in a model's folder stands alone", async () => {
    const folder = saveLlama(scratch());
    const other = await openCheckpoint(
      saveTensors(path.join(folder, 'ADAPTER.SAFETENSORS'), { a: f32([1], [1]) }),
    );
    expect([other.name, other.config, names(other)]).toEqual(['ADAPTER', undefined, ['a']]);
    expect((await openCheckpoint(path.join(folder, 'model.safetensors'))).config.model_type).toBe('llama');
  });

  test('a model in the Hugging Face cache opens through its links', async () => {
    const repository = inScratch('models--some-org--tiny');
    const [blobs, snapshot] = [
      saveLlama(path.join(repository, 'blobs')),
      path.join(repository, 'snapshots/abc'),
    ];
    [snapshot, path.join(repository, 'snapshots/old')].forEach((folder) =>
      mkdirSync(folder, { recursive: true }),
    );
    ['config.json', 'model.safetensors'].forEach((name, hash) => {
      renameSync(path.join(blobs, name), path.join(blobs, `${hash}`));
      symlinkSync(`../../blobs/${hash}`, path.join(snapshot, name));
    });
    put(path.join(repository, 'refs/main'), 'abc');
    for (const given of [repository, snapshot, path.join(snapshot, 'model.safetensors')]) {
      expect(await openCheckpoint(given)).toMatchObject({
        name: 'some-org/tiny',
        config: { model_type: 'llama' },
        problems: [],
      });
    }
  });

  test('a tensor past 4 GiB is read from the right place', async () => {
    const header = frame({
      big: { dtype: 'U8', shape: [5 * 2 ** 30], data_offsets: [0, 5 * 2 ** 30] },
      last: { dtype: 'U8', shape: [2], data_offsets: [5 * 2 ** 30, 5 * 2 ** 30 + 2] },
    });
    const file = put(inScratch('a.safetensors'), header);
    truncateSync(file, header.length + 5 * 2 ** 30);
    appendFileSync(file, Uint8Array.of(7, 9));
    expect(await read((await openCheckpoint(file)).weights[1])).toEqual([7, 9]);
  });

  test('a 140 GB model opens', async () => {
    const folder = saveSparseLlama(
      scratch(),
      { layers: 80, width: 8192, hidden: 28672, kv: 1024, vocabulary: 128256 },
      30,
    );
    expect(await openCheckpoint(folder)).toMatchObject({ problems: [], weights: { length: 722 } });
  });

  test.each([
    ['a byte-order mark', (text) => Buffer.from(`\ufeff${text}`)],
    ['UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
    ["Python's Infinity", (text) => text.replace('{', '{"limit":[0,Infinity],"name":"NaN",')],
  ])('config.json may have %s', async (_, rewrite) => {
    const config = path.join(saveLlama(scratch()), 'config.json');
    put(config, rewrite(readFileSync(config, 'utf8')));
    expect(await openCheckpoint(config)).toMatchObject({ problems: [], config: { model_type: 'llama' } });
  });
});

describe('bad input', () => {
  const entry = (changes) =>
    frame({ w: { dtype: 'F32', shape: [2], data_offsets: [0, 8], ...changes } }, Buffer.alloc(8));
  const twice = { dtype: 'U8', shape: [8], data_offsets: [0, 8] };

  test.each([
    [
      'an LFS pointer',
      `version https://git-lfs.github.com/spec/v1\noid sha256:${'0'.repeat(64)}\nsize 269060552\n`,
      /LFS pointer.*269\.1 MB.*git lfs pull/,
    ],
    ['a web page', '\n<!DOCTYPE html><html><body>Sign in</body></html>', /saved web page/],
    ['an empty file', '', /is empty/],
    ['three bytes', 'abc', /has only 3 bytes/],
    ['a zip archive', 'PK\x03\x04 and so on', /zip archive/],
    ['a huge header length', Buffer.alloc(64, 0xff), /claims a header/],
    ['a cut in the header', entry().subarray(0, 20), /cut short: its header/],
    ['a header that is not JSON', frame('{"w":'), /not JSON/],
    ['a header that is a list', frame('[]'), /not a JSON object/],
    ['a shape that lies', entry({ shape: [1e9, 1e9] }), /w is F32 of shape .* offsets span 8/],
    ['a negative dimension', entry({ shape: [-1, -2] }), /shape of w/],
    ['reversed offsets', entry({ data_offsets: [8, 0] }), /offsets span -8/],
    ['an unknown dtype', entry({ dtype: 'constructor' }), /unknown dtype "constructor"/],
    ['overlapping tensors', frame({ a: twice, b: twice }, Buffer.alloc(8)), /b overlaps a/],
  ])('%s is refused by name', async (_, contents, message) => {
    const file = put(inScratch('model.safetensors'), contents);
    const failure = await openCheckpoint(file).catch((error) => error);
    expect(failure).toMatchObject({ kind: 'input', message: expect.stringMatching(message) });
    expect(failure.message).toContain(file);
  });

  test.each([
    ['model.gguf', Buffer.alloc(4096), /room was only reserved.*Let it finish/],
    ['model.gguf', 'Access to model a/b is restricted. Please log in.', /server's refusal.*needs a token/],
    ['model.gguf', 'Found. Redirecting to somewhere', /holds a redirect.*curl -L/],
    ['model.gguf', gzipSync('GGUF'), /compressed with gzip. Unpack it/],
    ['model.safetensors', '../../blobs/0123abcd', /link that was copied as text/],
    ['model.onnx', '\x08\x07\x12\x07pytorch', /not a safetensors, GGUF or PyTorch file. Choose/],
    ['model.safetensors', entry({ dtype: 'F2' }), /unknown dtype "F2".*newer Quantlens/],
    ['model.safetensors.index.json', '{"weight_map": {},}', /not valid JSON.*Mend it/],
  ])('a %s that the same download would not mend says what will (%#)', async (name, contents, wayOut) => {
    const { message } = await openCheckpoint(put(inScratch(name), contents)).catch((error) => error);
    expect(message).toMatch(wayOut);
    expect(message).not.toMatch(/download it again[.;]/i);
  });

  test('a cut-off download shows what it has, and names what it lacks', async () => {
    const file = saveTensors(inScratch('model.safetensors'), { a: f32([1], [1]), b: f32([2], [2, 3]) });
    truncateSync(file, readFileSync(file).length - 3);
    const { weights, problems } = await openCheckpoint(file);
    expect(problems).toEqual([
      {
        severity: 'error',
        tensor: 'b',
        message: expect.stringMatching(/cut short.*3 bytes missing.*leaves b/),
      },
    ]);
    expect(await read(weights[0])).toEqual([1]);
    await expect(read(weights[1])).rejects.toThrow('ends before b does');
  });

  test('a missing shard is named with its tensors, and the rest opens', async () => {
    const [, second, index] = saveShards(scratch());
    rmSync(second);
    const checkpoint = await openCheckpoint(index);
    expect([names(checkpoint), checkpoint.problems[0].message]).toEqual([
      ['a'],
      expect.stringContaining(`${second} is missing. It holds 1 tensor: b.`),
    ]);
  });

  test.each(['../outside.safetensors', '/outside.safetensors', 'C:\\outside.safetensors'])(
    'an index cannot name %s',
    async (name) => {
      const index = put(inScratch('model.safetensors.index.json'), { weight_map: { a: name } });
      await expect(openCheckpoint(index)).rejects.toThrow("not a file inside the model's folder");
    },
  );

  test('a folder without one clear model says what it holds', async () => {
    const folder = scratch();
    await expect(openCheckpoint(folder)).rejects.toThrow('holds no safetensors, GGUF or PyTorch file');
    for (const name of ['a', 'b']) saveTensors(path.join(folder, `${name}.safetensors`), {});
    await expect(openCheckpoint(folder)).rejects.toThrow(
      'several checkpoints (a.safetensors, b.safetensors)',
    );
  });

  test('any damage to a header gives a checkpoint or a clear error', async () => {
    const file = saveTensors(
      inScratch('a.safetensors'),
      { a: f32([2, 2], [1, 2, 3, 4]), b: f32([], [1]) },
      { note: 'x' },
    );
    const intact = readFileSync(file);
    const edits = fc.array(
      fc.tuple(fc.nat(intact.length - 21), fc.constantFrom(...Buffer.from('\0\xff"-.09[]{},e'))),
      { minLength: 1, maxLength: 3 },
    );
    const property = fc.asyncProperty(edits, async (changes) => {
      const damaged = Buffer.from(intact);
      for (const [at, byte] of changes) damaged[at] = byte;
      const outcome = await openCheckpoint(put(file, damaged)).catch((error) => error);
      expect(outcome instanceof Failure ? outcome.kind === 'input' : Array.isArray(outcome.weights)).toBe(
        true,
      );
    });
    await fc.assert(property, { numRuns: 500 });
  });
});

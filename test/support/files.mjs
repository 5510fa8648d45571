/** safetensors by hand, so that tests do not lean on the reader and writer that they test. */

import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import path from 'node:path';

export const root = path.resolve(import.meta.dirname, '../..');
export const fixture = (...parts) => path.join(root, 'test/fixtures', ...parts);

export const bytesOf = (array) => Buffer.from(array.buffer, array.byteOffset, array.byteLength);

export function frame(header, data = Buffer.alloc(0)) {
  const json = Buffer.from(typeof header === 'string' ? header : JSON.stringify(header));
  return Buffer.concat([bytesOf(BigUint64Array.of(BigInt(json.length))), json, data]);
}

export function put(file, contents) {
  mkdirSync(path.dirname(file), { recursive: true });
  writeFileSync(
    file,
    Buffer.isBuffer(contents) || typeof contents === 'string' ? contents : JSON.stringify(contents),
  );
  return file;
}

export const readJson = (file) => JSON.parse(readFileSync(file, 'utf8'));

/** `tensors` maps names to { dtype, shape, data }. */
export function saveTensors(file, tensors, metadata) {
  let end = 0;
  const entries = Object.entries(tensors).map(([name, { dtype, shape, data }]) => [
    name,
    { dtype, shape, data_offsets: [end, (end += data.byteLength)] },
  ]);
  const header = { __metadata__: metadata, ...Object.fromEntries(entries) };
  return put(file, frame(header, Buffer.concat(Object.values(tensors).map(({ data }) => bytesOf(data)))));
}

const ARRAYS = { F32: Float32Array, I32: Int32Array, BF16: Uint16Array, F16: Uint16Array };

export function loadHeader(file) {
  const bytes = readFileSync(file);
  const start = 8 + Number(bytes.readBigUInt64LE());
  const { __metadata__: metadata, ...entries } = JSON.parse(bytes.toString('utf8', 8, start));
  return { metadata, entries, data: bytes.subarray(start) };
}

export function loadTensors(file) {
  const { entries, data } = loadHeader(file);
  const load = ({ dtype, shape, data_offsets: span }) => ({
    dtype,
    shape,
    data: new (ARRAYS[dtype] ?? Uint8Array)(Uint8Array.from(data.subarray(...span)).buffer),
  });
  return Object.fromEntries(Object.entries(entries).map(([name, entry]) => [name, load(entry)]));
}

export const f32 = (shape, values) => ({ dtype: 'F32', shape, data: Float32Array.from(values) });

/** Rounds to nearest even. */
export function bf16(shape, values) {
  const words = new Uint32Array(Float32Array.from(values).buffer);
  return {
    dtype: 'BF16',
    shape,
    data: Uint16Array.from(words, (word) => (word + 0x7fff + ((word >>> 16) & 1)) >>> 16),
  };
}

export const valuesOf = ({ dtype, data }) =>
  dtype === 'BF16' ? new Float32Array(Uint32Array.from(data, (half) => half << 16).buffer) : data;

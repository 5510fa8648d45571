/** An importance matrix as llama-imatrix writes it: in GGUF, or in the older .dat. */

import { ascending, groups, max, sort } from 'd3-array';

import type { Importance } from '../../analysis/importance';
import { encodeMetadata, u32 } from '../../checkpoint/containers/gguf/values';
import { type GgufTensor, planGguf } from '../../checkpoint/containers/gguf/writer';
import type { Runnable } from '../../loading/network';
import { allModules } from '../../model/architecture';
import type { Module } from '../../model/modules';
import { itemAt } from '../../protocol/lists';

/** For one tensor of the GGUF. A stack has a row for each of its matrices. */
export interface ImatrixEntry {
  name: string;
  rows: Importance[];
}

export interface ImatrixText {
  name: string;
  chunks: number;
  chunkSize: number;
}

/** In the order of their names. */
export function imatrixEntries(
  { model, architecture }: Runnable,
  found: ReadonlyMap<string, Importance>,
): ImatrixEntry[] {
  const rowOf = ({ weight, shape, gguf: { columnOrder } }: Module): Importance => {
    const { sums, tokens } = found.get(weight) ?? { sums: new Float32Array(shape.columns), tokens: 0 };
    return {
      tokens,
      sums: columnOrder ? Float32Array.from(columnOrder, (column) => itemAt(sums, column)) : sums,
    };
  };
  const modules = allModules(architecture).filter(
    ({ weight, layer, expert }) =>
      (layer !== undefined || weight === architecture.head.weight) &&
      (found.has(weight) || expert !== undefined),
  );
  // A GGUF source is what llama-quantize will be given, and its converter may have kept or made a fused tensor.
  const stored = new Set(model.gguf ? model.listed.map(({ name }) => name) : []);
  const entries = groups(modules, ({ gguf }) => gguf.name).flatMap(([name, stack]): ImatrixEntry[] => {
    const rows = stack.map(rowOf);
    const fused = name.replace(/ffn_(gate|up)_exps/, 'ffn_gate_up_exps');
    if (fused !== name && stored.has(fused)) return name.includes('ffn_gate') ? [{ name: fused, rows }] : [];
    const { pieces } = itemAt(stack, 0).gguf;
    if (!pieces || stored.has(name)) return [{ name, rows }];
    // A transposed piece reads the queries in llama.cpp, and we never form its input.
    return pieces
      .filter(({ isTransposed }) => !isTransposed)
      .map((piece) => ({
        name: piece.name,
        rows: Array<Importance>(piece.heads ?? 1).fill(itemAt(rows, 0)),
      }));
  });
  return sort(entries, (a, b) => ascending(a.name, b.name));
}

const bytesOf = (values: Float32Array): Uint8Array =>
  new Uint8Array(values.buffer, values.byteOffset, values.byteLength);

export function encodeImatrix(entries: ImatrixEntry[], text: ImatrixText): Buffer {
  const tensors = entries.flatMap(({ name, rows }): (GgufTensor & { data: Buffer })[] => [
    {
      name: `${name}.in_sum2`,
      type: 'F32',
      dimensions: [rows.length, itemAt(rows, 0).sums.length],
      data: Buffer.concat(rows.map(({ sums }) => bytesOf(sums))),
    },
    {
      name: `${name}.counts`,
      type: 'F32',
      dimensions: [rows.length, 1],
      data: Buffer.from(Float32Array.from(rows, ({ tokens }) => tokens).buffer),
    },
  ]);
  const metadata = encodeMetadata({
    'general.type': 'imatrix',
    'imatrix.datasets': [text.name],
    'imatrix.chunk_count': text.chunks,
    'imatrix.chunk_size': text.chunkSize,
  });
  const { header, bytes, extents } = planGguf(new Map(metadata), tensors);
  const file = Buffer.concat([header], bytes);
  [...extents.values()].forEach(({ start }, index) =>
    file.set(itemAt(tensors, index).data, header.length + start),
  );
  return file;
}

/** It has one count for an entry, of chunks, and holds the means times that. An expert without tokens gets ones. */
export function encodeLegacyImatrix(entries: ImatrixEntry[], text: ImatrixText): Buffer {
  const withLength = (name: string): Uint8Array[] => [u32(Buffer.byteLength(name)), Buffer.from(name)];
  const encoded = entries.flatMap(({ name, rows }) => {
    const chunks = Math.ceil((max(rows, ({ tokens }) => tokens) ?? 0) / text.chunkSize);
    const values = rows.map(({ sums, tokens }) =>
      sums.map((sum) => chunks * (tokens > 0 ? sum / tokens : 1)),
    );
    const count = values.length * itemAt(values, 0).length;
    return [...withLength(name), u32(chunks), u32(count), ...values.map(bytesOf)];
  });
  return Buffer.concat([u32(entries.length), ...encoded, u32(text.chunks), ...withLength(text.name)]);
}

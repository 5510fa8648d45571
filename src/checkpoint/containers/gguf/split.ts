/** A GGUF in several files, as llama-gguf-split names and keys them. Only the first has the model's metadata. */

import type { FilePlan } from '../writer';
import { encodeMetadata, type GgufValue } from './values';
import { aligned, ggufBytes, type GgufTensor, headerStart, planGguf, tensorRow } from './writer';

const SUFFIX = /-(\d{5})-of-(\d{5})(\.gguf)$/i;

const digits = (number: number): string => String(number).padStart(5, '0');

/** The files of `x.gguf`. One file keeps that name. llama.cpp finds the others only by a suffix in lower case. */
export const shardNames = (file: string, count: number): string[] =>
  count === 1
    ? [file]
    : Array.from({ length: count }, (_, index) =>
        file.replace(/\.gguf$/i, `-${digits(index + 1)}-of-${digits(count)}.gguf`),
      );

export const unsplitName = (file: string): string => file.replace(SUFFIX, '$3');
export const firstShardName = (file: string): string => file.replace(SUFFIX, `-${digits(1)}-of-$2$3`);

const splitKeys = (index: number, count: number, tensors: number): [string, GgufValue][] =>
  encodeMetadata({
    'split.no': { short: index },
    'split.count': { short: count },
    'split.tensors.count': { signed: tensors },
  });

/**
 * Fills each file in turn, up to `limit` bytes with its header. A tensor is never cut, so a file is over the limit
 * only if it holds nothing but one tensor, or nothing but the metadata.
 */
export function planSplitGguf(
  values: Map<string, GgufValue>,
  tensors: GgufTensor[],
  limit: number,
): FilePlan[] {
  const single = planGguf(values, tensors);
  if (single.bytes <= limit) return [single];

  const valuesOf = (index: number, count: number): Map<string, GgufValue> =>
    new Map([...(index === 0 ? values : []), ...splitKeys(index, count, tensors.length)]);
  const emptyShard = (index: number): { tensors: GgufTensor[]; header: number; data: number } => ({
    tensors: [],
    header: headerStart(valuesOf(index, 0), 0).length,
    data: 0,
  });
  let shard = emptyShard(0);
  const shards = [shard];
  for (const tensor of tensors) {
    const row = tensorRow(tensor, 0).length;
    const data = aligned(ggufBytes(tensor.type, tensor.dimensions));
    if (aligned(shard.header + row) + shard.data + data > limit) {
      shard = emptyShard(shards.length);
      shards.push(shard);
    }
    shard.tensors.push(tensor);
    shard.header += row;
    shard.data += data;
  }
  return shards.map((own, index) => planGguf(valuesOf(index, shards.length), own.tensors));
}

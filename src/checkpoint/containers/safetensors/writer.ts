import { sumBytes } from '../../checkpoint';
import { DTYPES } from '../dtypes';
import type { EntrySpec } from '../entry';
import type { FilePlan } from '../writer';
import { LENGTH_BYTES } from './reader';

export function planSafetensors(specs: EntrySpec[], metadata: Record<string, string>): FilePlan {
  // Widest first keeps every tensor aligned, which readers that map the file need.
  const sorted = specs.toSorted((a, b) => DTYPES[b.dtype].bits - DTYPES[a.dtype].bits);
  const extents: FilePlan['extents'] = new Map();
  let start = 0;
  const described = sorted.map(({ name, dtype, dimensions, bytes, pieces = [name] }): [string, unknown] => {
    const length = bytes / pieces.length;
    pieces.forEach((piece, index) =>
      extents.set(piece, { start: start + index * length, end: start + (index + 1) * length }),
    );
    return [name, { dtype, shape: dimensions, data_offsets: [start, (start += bytes)] }];
  });
  const json = Buffer.from(JSON.stringify(Object.fromEntries([['__metadata__', metadata], ...described])));
  const header = Buffer.alloc(LENGTH_BYTES + Math.ceil(json.length / 8) * 8, ' ');
  header.writeBigUInt64LE(BigInt(header.length - LENGTH_BYTES));
  json.copy(header, LENGTH_BYTES);
  return { header, bytes: header.length + sumBytes(specs), extents };
}

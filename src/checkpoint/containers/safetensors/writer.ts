/** Writes safetensors. The header comes first, so the size is known beforehand and tensors can stream in. */

import { closeSync, fdatasyncSync, openSync } from 'node:fs';

import { sumBytes } from '../../checkpoint';
import { writeAt } from '../../files';
import { DTYPES } from '../dtypes';
import type { EntrySpec } from '../entry';
import { LENGTH_BYTES } from './reader';

export interface FilePlan {
  header: Buffer;
  bytes: number;
  extents: Map<string, { start: number; end: number }>;
}

export function planSafetensors(specs: EntrySpec[], metadata: Record<string, string>): FilePlan {
  // Widest first keeps every tensor aligned, which readers that map the file need.
  const sorted = specs.toSorted((a, b) => DTYPES[b.dtype].bits - DTYPES[a.dtype].bits);
  const extents: FilePlan['extents'] = new Map();
  let start = 0;
  const described = sorted.map(({ name, dtype, dimensions, bytes }): [string, unknown] => {
    extents.set(name, { start, end: start + bytes });
    return [name, { dtype, shape: dimensions, data_offsets: [start, (start += bytes)] }];
  });
  const json = Buffer.from(JSON.stringify(Object.fromEntries([['__metadata__', metadata], ...described])));
  const header = Buffer.alloc(LENGTH_BYTES + Math.ceil(json.length / 8) * 8, ' ');
  header.writeBigUInt64LE(BigInt(header.length - LENGTH_BYTES));
  json.copy(header, LENGTH_BYTES);
  return { header, bytes: header.length + sumBytes(specs), extents };
}

export class SafetensorsWriter implements Disposable {
  private readonly descriptor: number;
  private readonly unwritten: FilePlan['extents'];

  /** `shownAs` is the path that the user knows. */
  constructor(
    file: string,
    private readonly plan: FilePlan,
    private readonly shownAs: string,
  ) {
    this.descriptor = openSync(file, 'wx');
    this.unwritten = structuredClone(plan.extents);
  }

  /** Adds to an entry's bytes. */
  append(name: string, bytes: Uint8Array): void {
    const extent = this.unwritten.get(name);
    if (!extent || extent.start + bytes.length > extent.end)
      throw new Error(`${name} is larger than planned.`);
    writeAt(this.descriptor, this.plan.header.length + extent.start, bytes, this.shownAs);
    extent.start += bytes.length;
  }

  /** The header goes in last, so an unfinished file never looks whole. */
  finish(): void {
    for (const [name, { start, end }] of this.unwritten)
      if (start < end) throw new Error(`${name} is smaller than planned.`);
    writeAt(this.descriptor, 0, this.plan.header, this.shownAs);
    fdatasyncSync(this.descriptor);
  }

  [Symbol.dispose](): void {
    closeSync(this.descriptor);
  }
}

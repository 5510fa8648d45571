/** Writes a file whose header is known beforehand, so that its tensors can stream in, in any order. */

import { closeSync, fdatasyncSync, ftruncateSync, openSync } from 'node:fs';

import { writeAt } from '../files';

export interface FilePlan {
  header: Buffer;
  bytes: number;
  /** Counted from the end of the header. */
  extents: Map<string, { start: number; end: number }>;
}

export interface Appender {
  /** Adds to an entry's bytes. */
  append(name: string, bytes: Uint8Array): void;
}

export class FileWriter implements Appender, Disposable {
  private readonly descriptor: number;
  private readonly plan: Omit<FilePlan, 'extents'>;
  private readonly unwritten: FilePlan['extents'];

  /** `shownAs` is the path that the user knows. */
  constructor(
    file: string,
    { header, bytes, extents }: FilePlan,
    private readonly shownAs: string,
  ) {
    this.descriptor = openSync(file, 'wx');
    this.plan = { header, bytes };
    this.unwritten = structuredClone(extents);
  }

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
    ftruncateSync(this.descriptor, this.plan.bytes);
    writeAt(this.descriptor, 0, this.plan.header, this.shownAs);
    fdatasyncSync(this.descriptor);
  }

  [Symbol.dispose](): void {
    closeSync(this.descriptor);
  }
}

/** Savepoints as files in the cache. Each is its tensors' bytes, then the rest of its value, then the length of that. */

import { closeSync, fstatSync, openSync, readSync, renameSync } from 'node:fs';
import { mkdir, readdir, rm } from 'node:fs/promises';
import path from 'node:path';
import { deserialize, serialize } from 'node:v8';

import { spareBuffer } from '../../checkpoint/containers/entry';
import { writeAt } from '../../checkpoint/files';
import { patiently } from '../../checkpoint/patience';
import { type Element, originalOf } from '../../formats/elements';
import { type Part, QuantizedWeight } from '../../formats/quantized';
import type { Savepoints } from '../../methods/savepoints';
import { Failure } from '../../protocol/errors';
import { area, type Shape } from '../../protocol/geometry';
import { scoped } from '../../tensor/scope';
import type { Spill } from '../../tensor/spill';
import { Tensor } from '../../tensor/tensor';
import { cacheFolder } from './store';

const LENGTH_BYTES = 4;

interface FrozenTensor {
  frozen: 'tensor';
  shape: Shape;
  /** For codes. */
  bits?: number;
  offset: number;
}

/** Copies plain data, with `swap` in place of whatever it gives something for. */
function copy(value: unknown, swap: (value: object) => unknown): unknown {
  if (typeof value !== 'object' || !value || ArrayBuffer.isView(value) || value instanceof Set) return value;
  const swapped = swap(value);
  if (swapped) return swapped;
  if (Array.isArray(value)) return value.map((item) => copy(item, swap));
  if (value instanceof Map) return new Map(Array.from(value, ([key, item]) => [key, copy(item, swap)]));
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, copy(item, swap)]));
}

/** Saving is a favour: a job goes on without it, and a file that is damaged counts as absent. */
export class SavedJob implements Savepoints {
  private readonly folder: string;
  private swept?: Promise<void>;

  /** With `spill`, what is restored keeps to the job's memory. */
  constructor(
    key: string,
    private readonly spill?: Spill,
  ) {
    this.folder = path.join(cacheFolder(), key);
  }

  async save(name: string, value: object): Promise<void> {
    const file = this.fileOf(name);
    const unfinished = `${file}.${process.pid}`;
    try {
      await mkdir(this.folder, { recursive: true });
      await (this.swept ??= this.sweep());
      write(unfinished, value);
      patiently(() => renameSync(unfinished, file));
    } catch (error) {
      if (!(error instanceof Failure || (error instanceof Error && 'errno' in error))) throw error;
      await rm(unfinished, { force: true }).catch(() => undefined);
    }
  }

  restore<Value>(name: string): Promise<Value | undefined> {
    try {
      return Promise.resolve(read(this.fileOf(name), this.spill) as Value);
    } catch {
      return Promise.resolve(undefined);
    }
  }

  /** Once the job is done. */
  async discard(): Promise<void> {
    await rm(this.folder, { recursive: true, force: true }).catch(() => undefined);
  }

  /** Removes what runs that were killed while they saved have left half written. */
  private async sweep(): Promise<void> {
    for (const name of await readdir(this.folder))
      if (/\.\d+$/.test(name)) await rm(path.join(this.folder, name), { force: true });
  }

  private fileOf(name: string): string {
    return path.join(this.folder, name.replace(/\W/g, '-'));
  }
}

function open(file: string, flags: string): { descriptor: number } & Disposable {
  const descriptor = openSync(file, flags);
  return { descriptor, [Symbol.dispose]: () => closeSync(descriptor) };
}

function write(file: string, value: object): void {
  using opened = open(file, 'w');
  let end = 0;
  const append = (bytes: Uint8Array): number => {
    writeAt(opened.descriptor, end, bytes, file);
    return (end += bytes.length) - bytes.length;
  };
  const freezeTensor = (own: Tensor, bits?: number): FrozenTensor => ({
    frozen: 'tensor',
    shape: own.shape,
    bits,
    offset: append(bits ? own.pack({ bits }) : own.toBytes('F32', spareBuffer())),
  });
  const freeze = (own: object): unknown => {
    if (own instanceof QuantizedWeight)
      return {
        frozen: 'weight',
        fields: copy([own.shape, own.parts, own.inputTransform, own.extras], freeze),
      };
    // A part's codes take their own width, so that a job's savepoints are about as large as its result.
    if ('codes' in own && 'format' in own) {
      const { codes, ...rest } = own as Part;
      return { ...(copy(rest, freeze) as object), codes: freezeTensor(codes, rest.format.element.bits) };
    }
    return own instanceof Tensor ? freezeTensor(own, own.kind === 'codes' ? 16 : undefined) : undefined;
  };
  const rest = serialize(copy(value, freeze));
  append(rest);
  append(new Uint8Array(Uint32Array.of(rest.length).buffer));
}

function read(file: string, spill?: Spill): unknown {
  using opened = open(file, 'r');
  const bytesAt = (offset: number, length: number): Buffer => {
    if (offset < 0) throw new Error('The file is cut short.');
    const bytes = Buffer.allocUnsafe(length);
    for (let done = 0; done < length;) {
      const count = readSync(opened.descriptor, bytes, done, length - done, offset + done);
      if (count === 0) throw new Error('The file is cut short.');
      done += count;
    }
    return bytes;
  };
  const end = fstatSync(opened.descriptor).size - LENGTH_BYTES;
  const length = bytesAt(end, LENGTH_BYTES).readUInt32LE();
  const thaw = (own: object): unknown => {
    if ('levels' in own && 'grid' in own) return originalOf(own as Element);
    if (!('frozen' in own)) return undefined;
    if ('fields' in own)
      return new QuantizedWeight(
        ...(copy(own.fields, thaw) as ConstructorParameters<typeof QuantizedWeight>),
      );
    const { shape, bits, offset } = own as FrozenTensor;
    const bytes = bytesAt(offset, Math.ceil(((bits ?? 32) * area(shape)) / 8));
    const tensor = bits ? Tensor.unpack(bytes, { bits }, shape) : Tensor.fromBytes(bytes, 'F32', shape);
    return spill && !bits ? spill.stow(tensor) : tensor;
  };
  return scoped(() => copy(deserialize(bytesAt(end - length, length)), thaw));
}

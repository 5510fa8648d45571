/** Tensors that lie on disk once those in memory have used up a budget, and are read whenever a kernel needs them. */

import { randomUUID } from 'node:crypto';
import { closeSync, mkdirSync, openSync, readSync, rmSync, writeSync } from 'node:fs';
import path from 'node:path';

import { badInput, report } from '../protocol/errors';
import { area, type Shape } from '../protocol/geometry';
import type { Handle } from './addon';
import { unscoped } from './scope';
import { Tensor } from './tensor';

/** More than any kernel takes at once. */
const MOST_LOADED = 4;

const bytesOf = (shape: Shape): number => 4 * area(shape);

/** The values that some owners share. */
interface Storage {
  owners: number;
  load(): Tensor;
  free(): void;
}

class Stowed extends Tensor {
  readonly #place: Storage;

  constructor(place: Storage, { shape, device }: Tensor) {
    let isFreed = false;
    const free = (): void => {
      if (!isFreed && --place.owners === 0) place.free();
      isFreed = true;
    };
    super({ free }, shape, 'values', device);
    place.owners++;
    this.#place = place;
  }

  override get handle(): Handle {
    return this.#place.load().handle;
  }

  override share(): Tensor {
    return new Stowed(this.#place, this);
  }
}

export class Spill implements Disposable {
  private descriptor?: number;
  private end = 0;
  private held = 0;
  private buffer = new Uint8Array();
  /** Offsets that are free again, by their length. */
  private readonly gaps = new Map<number, number[]>();
  /** By offset, the latest last. */
  private readonly loaded = new Map<number, Tensor>();

  constructor(
    private readonly budgetBytes: number,
    private readonly folder: string,
  ) {}

  [Symbol.dispose](): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
  }

  /** The result has the same values, and takes the place of `x`, which is freed. */
  stow(x: Tensor): Tensor {
    if (x instanceof Stowed) return x;
    using given = x;
    return new Stowed(
      this.held + bytesOf(x.shape) <= this.budgetBytes ? this.inMemory(given) : this.onDisk(given),
      x,
    );
  }

  private inMemory(x: Tensor): Storage {
    const kept = unscoped(() => x.share());
    this.held += bytesOf(x.shape);
    return {
      owners: 0,
      load: () => kept,
      free: () => ((this.held -= bytesOf(x.shape)), kept[Symbol.dispose]()),
    };
  }

  private onDisk(x: Tensor): Storage {
    const [{ shape, device }, length] = [x, bytesOf(x.shape)];
    const offset = this.gaps.get(length)?.pop() ?? (this.end += length) - length;
    this.transfer(writeSync, x.toBytes('F32', this.room(length)), offset);
    const load = (): Tensor => {
      const tensor =
        this.loaded.get(offset) ??
        unscoped(() =>
          Tensor.fromBytes(this.transfer(readSync, this.room(length), offset), 'F32', shape, device),
        );
      this.loaded.delete(offset);
      this.loaded.set(offset, tensor);
      for (const oldest of [...this.loaded.keys()].slice(0, -MOST_LOADED)) this.unload(oldest);
      return tensor;
    };
    return {
      owners: 0,
      load,
      free: () => (this.unload(offset), this.gaps.set(length, [...(this.gaps.get(length) ?? []), offset])),
    };
  }

  private unload(offset: number): void {
    this.loaded.get(offset)?.[Symbol.dispose]();
    this.loaded.delete(offset);
  }

  private room(length: number): Uint8Array {
    if (this.buffer.length < length) this.buffer = new Uint8Array(length);
    return this.buffer.subarray(0, length);
  }

  private transfer(
    move: (descriptor: number, bytes: Uint8Array, from: number, length: number, position: number) => number,
    bytes: Uint8Array,
    offset: number,
  ): Uint8Array {
    try {
      this.descriptor ??= this.open();
      for (let done = 0; done < bytes.length;)
        done += move(this.descriptor, bytes, done, Math.min(bytes.length - done, 2 ** 30), offset + done);
      return bytes;
    } catch (error) {
      throw badInput(
        `Activations could not be kept in ${this.folder} (${report(error).message}). Free some space, set QUANTLENS_CACHE, or raise the memory budget.`,
      );
    }
  }

  /** The file is removed once it is open, so nothing is left however the job ends. */
  private open(): number {
    mkdirSync(this.folder, { recursive: true });
    const file = path.join(this.folder, `spill-${randomUUID()}`);
    const descriptor = openSync(file, 'wx+');
    rmSync(file);
    return descriptor;
  }
}

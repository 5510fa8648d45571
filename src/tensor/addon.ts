/** Loads the Rust addon. These declarations mirror `native/src/bindings`. */

import { createRequire } from 'node:module';
import path from 'node:path';

import { badInput, report } from '../protocol/errors';
import type { Position, Shape } from '../protocol/geometry';

export type DeviceName = 'cpu' | 'gpu';
export type Reducer = 'min' | 'max' | 'extreme' | 'norm' | 'first';
export type Operator = 'add' | 'subtract' | 'multiply' | 'divide' | 'min' | 'max' | 'atLeast' | 'finiteOr';
export type NumberType = 'F64' | 'F32' | 'F16' | 'BF16' | `${'I' | 'U'}${64 | 32 | 16 | 8}`;

export interface Handle {
  free(): void;
}

export interface Adapter {
  name: string;
  backend: string;
  software: boolean;
}

export interface Packing {
  bits: number;
  /** The length of a padded row. Without it, rows follow each other bit to bit. */
  rowBytes?: number;
}

export interface Blocking {
  block: Shape;
  firstRow: number;
}

interface Addon {
  listAdapters(): Adapter[];
  openGpu(bindingBytes?: number): void;
  startThreads(count: number): void;

  zeros(shape: Shape, device: DeviceName): Handle;
  readNumbers(bytes: Uint8Array, type: NumberType, shape: Shape, device: DeviceName): Handle;
  writeNumbers(x: Handle, type: NumberType, output: Uint8Array): void;
  unpackCodes(bytes: Uint8Array, packing: Packing, shape: Shape, device: DeviceName): Handle;
  packCodes(x: Handle, packing: Packing, output: Uint8Array): void;

  slice(x: Handle, at: Position, shape: Shape): Handle;
  paste(source: Handle, target: Handle, at: Position): void;
  transpose(x: Handle): Handle;
  combine(operator: Operator, a: Handle, b: Handle, blocking: Blocking): Handle;
  pool(x: Handle, block: Shape, reducer: Reducer): Handle;
  histogram(x: Handle, low: number, high: number, bins: number): number[];
  encode(
    x: Handle,
    scales: Handle,
    zeros: Handle | undefined,
    blocking: Blocking,
    boundaries: Int32Array,
    codes: Uint16Array,
  ): Handle;
  decode(
    codes: Handle,
    scales: Handle,
    zeros: Handle | undefined,
    blocking: Blocking,
    table: Float32Array,
  ): Handle;
}

let loaded: Addon | undefined;

/** Loaded on first use, so that reading headers needs no native code. */
export function addon(): Addon {
  return (loaded ??= load());
}

function load(): Addon {
  const platform = `${process.platform}-${process.arch}`;
  const root = path.basename(__dirname) === 'dist' ? '..' : '../..';
  const file = path.join(__dirname, root, 'dist', `quantlens.${platform}.node`);
  try {
    return createRequire(__filename)(file) as Addon;
  } catch (error) {
    const [cause] = report(error).message.split('\n');
    throw badInput(`${file} cannot be loaded (${cause}). Install a build of Quantlens made for ${platform}.`);
  }
}

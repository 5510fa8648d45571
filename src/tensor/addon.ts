/** Loads the Rust addon. These declarations mirror `native/src/bindings`. */

import type { Precision } from '../protocol/engine';
import type { Position, Shape } from '../protocol/geometry';
import { loadAddon } from './loader';

export type DeviceName = 'cpu' | 'gpu';
export type Reducer = 'min' | 'max' | 'extreme' | 'norm' | 'first' | 'sum' | 'logSumExp';
export type Activation = 'tanh' | 'relu' | 'silu' | 'gelu' | 'geluTanh' | 'sigmoid' | 'softplus';
export type ElementFunction =
  'abs' | 'square' | 'sqrt' | 'exp' | 'log' | 'gumbel' | Activation | `${Activation}Slope`;
export type Operator =
  'add' | 'subtract' | 'multiply' | 'divide' | 'min' | 'max' | 'atLeast' | 'finiteOr' | 'equal';
export type NumberType = 'F64' | 'F32' | 'F16' | 'BF16' | `${'I' | 'U'}${64 | 32 | 16 | 8}`;

export interface Handle {
  free(): void;
}

export interface AdapterInfo {
  name: string;
  backend: string;
  driver: string;
  kind: 'discrete' | 'integrated' | 'software' | 'other';
  hasF16: boolean;
  /** What its driver lets this process have, if it says. */
  memoryBytes?: number;
}

export interface GpuLimits {
  bindingBytes?: number;
  bufferBytes?: number;
  memoryBytes?: number;
  /** The multiply-adds of one dispatch, and of one submission. */
  work?: number;
}

type GpuCounter = 'dispatches' | 'submissions' | 'readBacks' | 'bytesUp' | 'bytesDown' | 'peakBytes';

export interface Packing {
  bits: number;
  /** The length of a padded row. Without it, rows follow each other bit to bit. */
  rowBytes?: number;
}

export interface Blocking {
  block: Shape;
  firstRow: number;
}

/** Which factors of a product are transposed. */
export interface Transposes {
  a: boolean;
  b: boolean;
}

export interface LatticeKind {
  /** A block takes all its points from one of these. */
  sets: number;
  dimensions: number;
  /** Whether the points have signs of their own, or each weight has one, or each eight an even count of minuses. */
  signs: 'fixed' | 'free' | 'even';
  /** About where the coordinates lie, ascending, and a number of which all are small multiples. */
  levels: number[];
  unit: number;
}

/** A lattice as the addon holds it for searching. */
export interface LatticeIndex {
  readonly isLatticeIndex: unique symbol;
}

export interface Attention {
  headDim: number;
  scale: number;
  /** How many keys a query sees, its own included. */
  window?: number;
  /** Scores are squashed by tanh to lie within this. */
  cap?: number;
}

export interface DeltaHeads {
  keyHeads: number;
  /** A multiple of `keyHeads`. */
  valueHeads: number;
}

/** Whether a row of a convolution reads the rows before it or those after it. */
export type Direction = 'forward' | 'backward';

/** Scales are tried at `coarse` even shares of the widest, then around the best at shares of `fine`. */
export interface ScaleScan {
  levels: number;
  coarse: number;
  fine: number;
}

export interface NativeTokenizer {
  encode(text: string): number[];
  decode(ids: number[]): string;
}

interface Addon {
  Tokenizer: new (json: string) => NativeTokenizer;
  trainTokenizer(texts: string[], vocabulary: number, special: string[]): string;

  startWriteback(descriptor: number): void;
  tryLock(path: string): { release(): void } | null;

  listAdapters(): AdapterInfo[];
  openGpu(index: number, limits: GpuLimits): void;
  destroyGpu(): void;
  gpuFault(): string | null;
  gpuTraffic(): Record<GpuCounter, number>;
  peakFlops(): number;
  startThreads(count: number): void;

  zeros(shape: Shape, device: DeviceName): Handle;
  zerosLike(like: Handle, shape: Shape): Handle;
  readNumbers(bytes: Uint8Array, type: NumberType, shape: Shape, device: DeviceName): Handle;
  writeNumbers(x: Handle, type: NumberType, output: Uint8Array): void;
  unpackCodes(bytes: Uint8Array, packing: Packing, shape: Shape, device: DeviceName): Handle;
  packCodes(x: Handle, packing: Packing, output: Uint8Array): void;

  unpackFields(
    bytes: Uint8Array,
    recordBytes: number,
    base: Uint16Array,
    runs: Uint32Array,
    shape: Shape,
    device: DeviceName,
  ): Handle;
  packFields(x: Handle, recordBytes: number, base: Uint16Array, runs: Uint32Array, output: Uint8Array): void;

  cholesky(h: Handle, ridge: number): Handle | null;
  invertUpper(upper: Handle): Handle;
  eigen(h: Handle): [Handle, Handle];
  invert(a: Handle): Handle;
  orthonormalize(a: Handle): Handle;
  pivotedLu(a: Handle): [Handle, Handle, Handle];
  searchScales(
    x: Handle,
    importance: Handle,
    emphasisFloor: number | undefined,
    scales: Handle[],
    offsets: Handle[],
    moves: Float32Array,
    boundaries: Int32Array,
    levels: Float32Array,
  ): [Handle, Handle];
  indexLattice(points: Float32Array, kind: LatticeKind): LatticeIndex;
  searchLattice(
    x: Handle,
    importance: Handle,
    root: Handle | undefined,
    scales: Handle[],
    lattice: LatticeIndex,
  ): Handle;
  searchCompensated(
    targets: Handle,
    factor: Handle,
    scales: Handle[],
    offsets: Handle[],
    boundaries: Int32Array,
    levels: Float32Array,
  ): [Handle, Handle];
  sweepZeroPoints(x: Handle, importance: Handle, widest: Handle, scan: ScaleScan): [Handle, Handle, Handle];
  compensate(
    targets: Handle,
    factor: Handle,
    scaling: (Handle | undefined)[],
    boundaries: Int32Array,
    levels: Float32Array,
  ): [Handle, Handle];

  clusterRows(x: Handle, importance: Handle, count: number): Handle;
  lloyd(x: Handle, importance: Handle, start: Float32Array, steps: number): number[];
  largest(x: Handle, count: number): number[];
  valuesAt(x: Handle, places: Uint32Array): number[];
  withValuesAt(x: Handle, places: Uint32Array, values: Float32Array): Handle;
  countCodes(x: Handle): number[];
  writeWords(x: Handle, lengths: Uint8Array, output: Uint8Array): void;
  readWords(bytes: Uint8Array, lengths: Uint8Array, shape: Shape, device: DeviceName): Handle | null;
  reshape(x: Handle, shape: Shape): Handle;
  slice(x: Handle, at: Position, shape: Shape): Handle;
  paste(source: Handle, target: Handle, at: Position): void;
  transpose(x: Handle): Handle;
  map(name: ElementFunction, x: Handle, factor?: Handle): Handle;
  normalize(x: Handle, width: number, epsilon: number, gradient?: Handle): Handle;
  uniform(shape: Shape, seed: number, device: DeviceName): Handle;
  product(a: Handle, b: Handle, transposes: Transposes, precision: Precision): Handle;
  addProduct(sum: Handle, a: Handle, b: Handle, transposes: Transposes, precision: Precision): void;
  addGram(sum: Handle, x: Handle, precision: Precision): void;
  fastKernel(): string | null;
  attend(q: Handle, k: Handle, v: Handle, options: Attention, sinks?: Handle): Handle;
  attendBackward(
    q: Handle,
    k: Handle,
    v: Handle,
    options: Attention,
    gradient: Handle,
    sinks?: Handle,
  ): [Handle, Handle, Handle];
  rotate(x: Handle, angles: Handle, headDim: number, direction: number): Handle;
  /** The inputs, and so the gradients, are q, k, v, the log decay and beta. */
  gatedDeltaRule(inputs: Handle[], heads: DeltaHeads): Handle;
  gatedDeltaRuleBackward(
    inputs: Handle[],
    heads: DeltaHeads,
    gradient: Handle,
  ): [Handle, Handle, Handle, Handle, Handle];
  convolve(x: Handle, taps: Handle, direction: Direction): Handle;
  collectRows(x: Handle, starts: Uint32Array, rows: Uint32Array): Handle;
  pick(x: Handle, columns: Handle): Handle;
  top(x: Handle, count: number): Handle;
  combine(operator: Operator, a: Handle, b: Handle, blocking: Blocking): Handle;
  pool(x: Handle, block: Shape, reducer: Reducer): Handle;
  distance(a: Handle, b: Handle): [number, number];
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
let threads = 0;

/** Loaded on first use, so that reading headers needs no native code. */
export function addon(): Addon {
  if (!loaded) (loaded = loadAddon() as Addon).startThreads(threads);
  return loaded;
}

/** Takes effect if the addon is not loaded yet. 0 is one per core. */
export function useThreads(count: number): void {
  threads = count;
}

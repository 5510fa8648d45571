/** The only objects that a PyTorch file may name: tensors and plain containers. */

import { badInput } from '../../../protocol/errors';
import { damaged } from '../container';
import type { Dtype } from '../dtypes';
import type { Meanings } from './pickle';

const STORAGES: Record<string, Dtype> = {
  Double: 'F64',
  Float: 'F32',
  Half: 'F16',
  BFloat16: 'BF16',
  Long: 'I64',
  Int: 'I32',
  Short: 'I16',
  Char: 'I8',
  Byte: 'U8',
  Bool: 'BOOL',
  ComplexFloat: 'C64',
};

/** These have no storage class of their own. */
const NEWER_DTYPES: Record<string, Dtype> = {
  float8_e4m3fn: 'F8_E4M3',
  float8_e5m2: 'F8_E5M2',
  float8_e4m3fnuz: 'F8_E4M3FNUZ',
  float8_e5m2fnuz: 'F8_E5M2FNUZ',
  float8_e8m0fnu: 'F8_E8M0',
  uint16: 'U16',
  uint32: 'U32',
  uint64: 'U64',
};

class TypeName {
  constructor(readonly dtype: Dtype) {}
}

export class Storage {
  constructor(
    readonly key: string,
    readonly dtype: Dtype,
    readonly length: number,
  ) {}
}

export class StoredTensor {
  /** `offset` and `strides` count elements. */
  constructor(
    readonly storage: Storage,
    readonly dtype: Dtype,
    readonly offset: number,
    readonly dimensions: number[],
    readonly strides: number[],
  ) {}
}

const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0;
const areCounts = (value: unknown): value is number[] =>
  Array.isArray(value) && value.length <= 64 && value.every(isCount);

/** Every storage that the pickle names is added to `storages`. */
export function torchMeanings(file: string, storages: Map<string, Storage>): Meanings {
  const tensor = ([storage, offset, dimensions, strides, , , type]: unknown[]): StoredTensor => {
    if (!(storage instanceof Storage && isCount(offset) && areCounts(dimensions) && areCounts(strides)))
      throw damaged(file, 'a tensor has no storage, shape or strides');
    return new StoredTensor(
      storage,
      type instanceof TypeName ? type.dtype : storage.dtype,
      offset,
      [...dimensions],
      [...strides],
    );
  };
  const first = ([value]: unknown[]): unknown => value;
  const pairs = ([items]: unknown[]): unknown =>
    new Map(Array.isArray(items) ? (items.filter(Array.isArray) as [unknown, unknown][]) : []);
  const known = new Map<string, unknown>([
    ...['', '_v2', '_v3'].map((version): [string, unknown] => [
      `torch._utils._rebuild_tensor${version}`,
      tensor,
    ]),
    ...['torch._utils._rebuild_parameter', 'torch.Size', 'builtins.set', '__builtin__.set'].map(
      (name): [string, unknown] => [name, first],
    ),
    ['collections.OrderedDict', pairs],
    ['torch.storage.UntypedStorage', new TypeName('U8')],
    ...Object.entries(STORAGES).map(([name, dtype]): [string, unknown] => [
      `torch.${name}Storage`,
      new TypeName(dtype),
    ]),
    ...Object.entries(NEWER_DTYPES).map(([name, dtype]): [string, unknown] => [
      `torch.${name}`,
      new TypeName(dtype),
    ]),
  ]);
  return {
    global(name) {
      if (known.has(name)) return known.get(name);
      throw badInput(
        `${file} holds a pickled ${name.slice(0, 200)}, which only running its code could restore. Quantlens reads tensors and plain containers: save the state dict alone, or use the safetensors release.`,
      );
    },
    persistent(id) {
      const [, type, key, , length] = Array.isArray(id) ? (id as unknown[]) : [];
      if (!(type instanceof TypeName && typeof key === 'string' && isCount(length)))
        throw damaged(file, 'a storage has no type, key or length');
      const storage = storages.get(key) ?? new Storage(key, type.dtype, length);
      storages.set(key, storage);
      return storage;
    },
  };
}

/** Reads what torch.save wrote, in its zip form or the older one, without running anything. */

import { badInput } from '../../../protocol/errors';
import type { Problem } from '../../../protocol/inspection';
import { LIMITS } from '../../limits';
import { type Container, cutShort, damaged, refuseLongName } from '../container';
import { parseHeader } from '../cursor';
import { DTYPES } from '../dtypes';
import { type Entry, specify } from '../entry';
import { type Storage, StoredTensor, torchMeanings } from './objects';
import { unpickle } from './pickle';
import { listZip, startOf } from './zip';

/** A small pickle can name one container many times over. */
const MOST_LEAVES = 2 ** 19;
/** Training scripts keep the weights under one of these keys. */
const WRAPPERS = ['state_dict', 'model_state_dict', 'model', 'module'];

interface Contents {
  root: unknown;
  /** Where each storage starts. */
  places: Map<string, number>;
}

const bytesOf = ({ dtype, length }: Storage): number => (length * DTYPES[dtype].bits) / 8;

export async function readPyTorch(file: string, size: number, isZip: boolean): Promise<Container> {
  const { root, places } = await (isZip ? readZipped(file, size) : readLegacy(file, size));
  const container: Container = {
    kind: 'pytorch',
    path: file,
    bytes: size,
    entries: [],
    metadata: {},
    problems: [],
  };
  for (const [name, leaf] of leavesOf(file, root)) {
    const entry = leaf instanceof StoredTensor ? toEntry(file, name, leaf, places) : undefined;
    if (!entry) container.metadata[name] = String(leaf);
    else if ('message' in entry) container.problems.push(entry);
    else container.entries.push(entry);
  }
  container.problems.push(...cutShort(file, container.entries, size));
  return container;
}

async function readZipped(file: string, size: number): Promise<Contents> {
  const members = await listZip(file, size);
  const [name, pickle] = [...members].find(([name]) => /^[^/]*\/data\.pkl$/.test(name)) ?? [];
  if (!name || !pickle)
    throw badInput(
      `${file} is a zip archive, but not a PyTorch checkpoint. Unpack it, and open what it holds.`,
    );
  const storages = new Map<string, Storage>();
  const root = await parseHeader(file, await startOf(file, size, pickle), pickle.bytes, (cursor) =>
    unpickle(cursor, torchMeanings(file, storages)),
  );
  const places = new Map<string, number>();
  for (const [key, storage] of storages) {
    const member = members.get(name.replace(/\.pkl$/, '/') + key);
    if (!member || member.bytes < bytesOf(storage))
      throw damaged(file, `the storage ${key} is missing, or smaller than it claims`);
    places.set(key, await startOf(file, size, member));
  }
  return { root, places };
}

/** Five pickles (a mark, a version, the system, the object, the storages' keys), then each storage after its length. */
function readLegacy(file: string, size: number): Promise<Contents> {
  return parseHeader(file, 0, size, (cursor) => {
    const storages = new Map<string, Storage>();
    const next = (): unknown => unpickle(cursor, torchMeanings(file, storages));
    if (typeof next() !== 'number')
      throw badInput(
        `${file} is a pickle that torch.save did not write. Use the safetensors release of the model.`,
      );
    const [, , root, keys] = [next(), next(), next(), next()];
    const places = new Map<string, number>();
    let position = cursor.position;
    for (const key of Array.isArray(keys) ? keys : []) {
      const storage = storages.get(key as string);
      if (!storage) throw damaged(file, 'it lists a storage that no tensor uses');
      places.set(storage.key, position + 8);
      position += 8 + bytesOf(storage);
    }
    return { root, places };
  });
}

function leavesOf(file: string, root: unknown): [string, unknown][] {
  const leaves: [string, unknown][] = [];
  let visits = 0;
  const visit = (value: unknown, keys: string[]): void => {
    if (keys.length > LIMITS.nesting || ++visits > MOST_LEAVES)
      throw damaged(file, `it is nested over ${LIMITS.nesting} deep, or has over ${MOST_LEAVES} items`);
    if (value instanceof Map || Array.isArray(value)) {
      for (const [key, item] of (value as Map<unknown, unknown>).entries()) {
        const isWrapper =
          keys.length === 0 &&
          item instanceof Map &&
          key === WRAPPERS.find((name) => value instanceof Map && value.has(name));
        visit(item, [
          ...keys,
          isWrapper
            ? ''
            : typeof key === 'string' || typeof key === 'number'
              ? refuseLongName(file, String(key))
              : '?',
        ]);
      }
    } else if (value instanceof StoredTensor || !['object', 'function'].includes(typeof value))
      leaves.push([keys.filter(Boolean).join('.') || 'tensor', value]);
  };
  visit(root, []);
  return leaves;
}

function toEntry(
  file: string,
  name: string,
  { storage, dtype, offset, dimensions, strides }: StoredTensor,
  places: Map<string, number>,
): Entry | Problem {
  const isDense = (lengths: number[], steps: number[]): boolean =>
    lengths.every(
      (length, axis) =>
        length <= 1 || steps[axis] === lengths.slice(axis + 1).reduce((size, next) => size * next, 1),
    );
  const isTransposed = dimensions.length === 2 && !isDense(dimensions, strides);
  const stored = isTransposed ? dimensions.toReversed() : dimensions;
  if (!isDense(stored, isTransposed ? strides.toReversed() : strides)) {
    return {
      severity: 'warning',
      message: `${name} in ${file} is a view with gaps or repeats, and is left out. Save it with .contiguous().`,
    };
  }
  const [spec, start, place] = [
    specify(name, dtype, stored),
    (offset * DTYPES[dtype].bits) / 8,
    places.get(storage.key),
  ];
  if (place === undefined || !(start + spec.bytes <= bytesOf(storage)))
    throw damaged(file, `${name} lies outside its storage`);
  return { ...spec, file, offset: place + start, isTransposed };
}

/** Puts experts back into the stacks that they came from, if none of a stack was quantized. */

import { group } from 'd3-array';

import { decodeBytes, type Dtype, encodeBytes } from '../../checkpoint/containers/dtypes';
import { specify } from '../../checkpoint/containers/entry';
import type { Appender } from '../../checkpoint/containers/writer';
import type { ShardItem } from '../../checkpoint/output/folder';
import { folderName, type ModelWeight, type Stack } from '../../loading/model';
import { area } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import { gatherRows, indices, stackRows } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';

type Planned = ShardItem & { weight: ModelWeight; dtype: Dtype };

export interface Restacked {
  items: ShardItem[];
  /** Takes each member under its own name, and [out, in], whatever the layout of its stack. */
  into: (files: Appender) => Appender;
}

/** Quantized experts have a tensor each, which is how runtimes expect them. */
export function restacked(items: readonly Planned[]): Restacked {
  const layerOf = ({ weight }: Planned): string | undefined => weight.stack?.name.replace(/\w+$/, '');
  // The stacks of a layer are loaded by one rule, so they stay together.
  const isUntouched = (members: Planned[]): boolean =>
    members.every(({ outline }) => !outline) &&
    [...group(members, ({ weight }) => weight.stack).values()].every(
      (own) => new Set(own.map(({ dtype }) => dtype)).size === 1,
    );
  const stacked = [...group(items, layerOf)].flatMap(([layer, members]) =>
    layer && isUntouched(members) ? members : [],
  );
  const byName = new Map(stacked.map((item) => [folderName(item.weight), item]));
  return {
    items: items.flatMap((item): ShardItem[] => {
      const { stack } = item.weight;
      const name = folderName(item.weight);
      if (!stack || !byName.has(name)) return [item];
      const entry = { ...specify(stack.name, item.dtype, stack.dimensions), pieces: stack.members };
      return name === stack.members[0] ? [{ entries: [entry] }] : [];
    }),
    into: (files) => rearranging(files, byName),
  };
}

/** An expert that is transposed or interleaved waits until all of it has come. */
function rearranging(files: Appender, members: Map<string, Planned>): Appender {
  const waiting = new Map<string, Buffer[]>();
  const isWhole = (name: string, bytes: number): boolean =>
    waiting.get(name)?.reduce((sum, { length }) => sum + length, 0) === bytes;
  return {
    append(name, bytes) {
      const item = members.get(name);
      const stack = item?.weight.stack;
      if (!item || !stack || (!stack.isTransposed && !stack.isInterleaved)) return files.append(name, bytes);
      waiting.set(name, [...(waiting.get(name) ?? []), Buffer.from(bytes)]);
      const perExpert = stack.members.length / itemAt(stack.dimensions, 0);
      const first = perExpert * Math.floor(stack.members.indexOf(name) / perExpert);
      const names = stack.members.slice(first, first + perExpert);
      const each = itemAt(item.entries, 0).bytes;
      if (!names.every((own) => isWhole(own, each))) return;
      const stored = arranged(
        names.map((own) => Buffer.concat(waiting.get(own) ?? [])),
        item,
        stack,
      );
      for (const [index, own] of names.entries()) {
        waiting.delete(own);
        files.append(own, stored.subarray(index * each, (index + 1) * each));
      }
    },
  };
}

/** The bytes of one expert in its stack, from those of its matrices or biases. */
function arranged(members: Buffer[], { weight, dtype }: Planned, stack: Stack): Uint8Array {
  const shape = weight.dimensions.length === 1 ? { rows: area(weight.shape), columns: 1 } : weight.shape;
  return scoped(() => {
    const fused = stackRows(members.map((bytes) => decodeBytes(bytes, dtype, shape)));
    const inTurn = indices(fused.shape.rows).map(
      (row) => (row % members.length) * shape.rows + Math.floor(row / members.length),
    );
    const ordered = stack.isInterleaved ? gatherRows(fused, inTurn) : fused;
    return encodeBytes(stack.isTransposed ? ordered.transpose() : ordered, dtype);
  });
}

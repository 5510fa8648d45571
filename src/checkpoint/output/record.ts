/** The account that every quantized model carries of how it was made. */

import path from 'node:path';

import * as z from 'zod/mini';

import { firstShardName } from '../containers/gguf/split';
import { isJsonObject } from '../files';
import { readJson } from '../sources';
import { splitAdapter, withAdapter } from '../../protocol/merged';

export const RECORD_FILE = 'quantlens-record.json';
export const RECORD_VERSION = 1;

const axis = z.object({ label: z.string(), log: z.optional(z.boolean()) });
/** JSON has no NaN, and writes null. */
const numbers = z.array(z.catch(z.number(), NaN));
const series = z.object({
  name: z.string(),
  style: z.enum(['line', 'points', 'bins', 'guide']),
  x: numbers,
  y: numbers,
  names: z.optional(z.array(z.string())),
});
const framed = { title: z.string(), x: axis, y: axis };
const shape = z.object({ rows: z.int().check(z.positive()), columns: z.int().check(z.positive()) });
const pictureSchema = z.union([
  z.object({
    kind: z.literal('heatmap'),
    ...framed,
    unit: z.string(),
    shape,
    cell: shape,
    values: numbers,
    cuts: z.optional(numbers),
  }),
  z.object({ kind: z.literal('curves'), ...framed, series: z.array(series) }),
  z.object({
    kind: z.literal('tensors'),
    title: z.string(),
    log: z.optional(z.boolean()),
    values: z.record(z.string(), z.catch(z.number(), NaN)),
  }),
]);

const recordSchema = z.object({
  version: z.literal(RECORD_VERSION),
  /** Relative to the folder that holds the record, so that it survives moving both and does not name the user's home. A model that was trained has none. */
  source: z.optional(z.string()),
  /** What was merged into the source, by the same kind of path. */
  adapter: z.optional(z.string()),
  recipe: z.record(z.string(), z.unknown()),
  seed: z.optional(z.number()),
  tensors: z.array(
    z.object({
      name: z.string(),
      notes: z.optional(z.array(z.string())),
      relativeError: z.optional(z.catch(z.number(), NaN)),
      /** Whether a rotation or an order was folded into it, so that its weights answer to none of the original's. */
      isTurned: z.optional(z.boolean()),
    }),
  ),
  /** Whether scales were moved between neighbouring tensors. */
  isFolded: z.optional(z.boolean()),
  pictures: z.optional(z.array(pictureSchema)),
});

export type JobRecord = z.infer<typeof recordSchema>;

export const recordBeside = (file: string): string => `${file}.${RECORD_FILE}`;

/** A model is whole without its record, so one that cannot be read counts as absent. Its source is resolved, with any adapter. */
export async function readRecord({
  folder,
  path: own,
}: {
  folder?: string;
  path: string;
}): Promise<JobRecord | undefined> {
  // A base's record does not describe what an adapter makes of it.
  if (splitAdapter(own).adapter) return undefined;
  const file = folder ? path.join(folder, RECORD_FILE) : recordBeside(firstShardName(own));
  const { data } = recordSchema.safeParse(await readJson(file).catch(() => undefined));
  const beside = (place?: string): string | undefined => place && path.resolve(path.dirname(file), place);
  const source = beside(data?.source);
  return data && { ...data, source: source && withAdapter(source, beside(data.adapter)) };
}

export function allocatorIn(record?: JobRecord): string | undefined {
  const { allocator } = record?.recipe ?? {};
  return isJsonObject(allocator) && typeof allocator.name === 'string' ? allocator.name : undefined;
}

/** The account that every quantized model carries of how it was made. */

import path from 'node:path';

import * as z from 'zod/mini';

import { readJson } from '../files';

export const RECORD_FILE = 'quantlens-record.json';
export const RECORD_VERSION = 1;

const recordSchema = z.object({
  version: z.literal(RECORD_VERSION),
  /** Relative to the folder, so that it survives moving both and does not name the user's home. */
  source: z.string(),
  recipe: z.record(z.string(), z.unknown()),
  tensors: z.array(z.unknown()),
});

export type JobRecord = z.infer<typeof recordSchema>;

/** A model is whole without its record, so one that cannot be read counts as absent. */
export async function readRecord(folder: string): Promise<JobRecord | undefined> {
  return recordSchema.safeParse(await readJson(path.join(folder, RECORD_FILE)).catch(() => undefined)).data;
}

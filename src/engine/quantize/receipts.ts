/** Until a set is whole, the cache holds a receipt for each member that is written, so that the same command writes only the rest. */

import { readFile, stat } from 'node:fs/promises';
import path from 'node:path';

import { isGguf } from '../../checkpoint/locate';
import { type JobRecord, RECORD_FILE, recordBeside } from '../../checkpoint/output/record';
import { sizeOf } from '../../loading/model';
import { openWholeModel } from '../../loading/open';
import { plainIds } from '../../loading/text';
import type { OpenJob } from '../../plan/job';
import type { QuantizeResult } from '../../protocol/jobs';
import { forget, hashOf, keyOf, lookUp, remember } from '../cache/store';

interface Receipt {
  result: QuantizeResult;
  /** A hash of the job record, whose errors tell this result from any other. */
  record: string;
}

/** Files go by their size and time: hashing a model would take as long as rounding it to nearest. */
async function keyOfReceipt({ model, scheme, text, destination, settings }: OpenJob): Promise<string> {
  const sources = [...model.files.map((file) => file.path), ...(scheme.imatrix ? [scheme.imatrix] : [])];
  const stats = await Promise.all(sources.map((file) => stat(file)));
  return keyOf(
    'receipt',
    destination.out,
    sources,
    stats.map(({ size, mtimeMs }) => [size, mtimeMs]),
    model.config,
    scheme.recipe,
    text && plainIds(text),
    settings.seed,
    settings.device,
  );
}

/** It is kept before the member is published, so that no moment lies between the two. A job goes on without it. */
export async function keepReceipt(job: OpenJob, result: QuantizeResult, record: JobRecord): Promise<void> {
  const receipt: Receipt = { result, record: hashOf(record) };
  await remember(await keyOfReceipt(job), () => Promise.resolve(receipt)).catch(() => undefined);
}

export const discardReceipt = async (job: OpenJob): Promise<void> => forget(await keyOfReceipt(job));

/** The member's result, if it has a receipt and its destination holds what the receipt describes. */
export async function writtenEarlier(job: OpenJob): Promise<QuantizeResult | undefined> {
  const receipt = (await lookUp<Receipt>(await keyOfReceipt(job)))?.notes;
  if (!receipt) return undefined;
  const { out } = receipt.result;
  try {
    const record = await readFile(isGguf(out) ? recordBeside(out) : path.join(out, RECORD_FILE), 'utf8');
    const isSame = hashOf(JSON.parse(record)) === receipt.record;
    return isSame && sizeOf(await openWholeModel(out)) === receipt.result.bytes ? receipt.result : undefined;
  } catch {
    return undefined;
  }
}

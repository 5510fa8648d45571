/** Copies a GGUF under new metadata. Memory is the header and one chunk, whatever the file's size. */

import { rm, writeFile } from 'node:fs/promises';
import path from 'node:path';
import { setImmediate } from 'node:timers/promises';

import { sumBytes } from '../../checkpoint/checkpoint';
import { encodeGgufHeader } from '../../checkpoint/containers/gguf/header';
import { type FilePlan, FileWriter } from '../../checkpoint/containers/writer';
import { explained, isJsonObject, statIfPresent } from '../../checkpoint/files';
import { isRemote } from '../../checkpoint/hub/address';
import { isGguf } from '../../checkpoint/locate';
import { checkFileDestination } from '../../checkpoint/output/destination';
import { recordBeside } from '../../checkpoint/output/record';
import { Staging } from '../../checkpoint/output/staging';
import { readJson, withRange } from '../../checkpoint/sources';
import { badInput, badUsage, report } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import type { Destination } from '../../protocol/jobs';
import { type JobCall, Meter } from '../progress';
import type { Shard, Source } from './source';
import type { Values } from './vocabulary';

const CHUNK_BYTES = 2 ** 24;
/** The whole data section is the writer's one entry. */
const DATA = 'data';
const NUMBERED = /(-\d+-of-\d+)?\.gguf$/i;

interface Copy extends FilePlan {
  shard: Shard;
  out: string;
  dataBytes: number;
}

/** The files of a split GGUF are numbered as llama.cpp looks for them, whether or not `out` has a number. */
function nameFile(out: string, index: number, count: number): string {
  const padded = (number: number): string => String(number).padStart(5, '0');
  return count === 1 ? out : out.replace(NUMBERED, `-${padded(index + 1)}-of-${padded(count)}.gguf`);
}

function planCopy(shard: Shard, values: Values, out: string): Copy {
  const header = encodeGgufHeader(shard.frame, values);
  // A file of no tensors may end before its padding.
  const dataBytes = Math.max(0, shard.bytes - shard.frame.dataStart);
  const extents = new Map([[DATA, { start: 0, end: dataBytes }]]);
  return { shard, out, header, dataBytes, bytes: header.length + dataBytes, extents };
}

export async function writeEdited(
  source: Source,
  values: Values,
  { out, force }: Destination,
  call: JobCall,
): Promise<{ written: string[]; problems: Problem[] }> {
  if (!isGguf(out)) throw badUsage(`${out} does not end in .gguf. Name the new file so.`);
  if (isRemote(source.path))
    throw badInput(`${source.path} is on the Hub. Fetch it first, with "quantlens download ${source.path}".`);
  const outOf = (index: number): string => nameFile(path.resolve(out), index, source.files.length);
  const copies = source.files.map((shard, index) =>
    planCopy(shard, index === 0 ? values : shard.values, outOf(index)),
  );
  for (const copy of copies) {
    const { obstacle } = await checkFileDestination({ out: copy.out, force }, source, sumBytes(copies));
    if (obstacle) throw badInput(obstacle);
  }

  const meter = new Meter(sumBytes(copies), call);
  const problems: Problem[] = [];
  await explained('write', out, async () => {
    await using staging = await Staging.create({ out: outOf(0), force });
    const outdatedRecords: string[] = [];
    for (const copy of copies) {
      const staged = path.join(staging.folder, path.basename(copy.out));
      await copyShard(copy, staged, meter);
      const record = await movedRecord(copy, problems);
      if (record) await writeFile(recordBeside(staged), record);
      else outdatedRecords.push(recordBeside(copy.out));
    }
    call.signal.throwIfAborted();
    staging.publishFiles();
    // The record of a file that was replaced would now describe another model.
    if (force) for (const record of outdatedRecords) await rm(record, { force: true });
  });
  return { written: copies.map((copy) => copy.out), problems };
}

async function copyShard(copy: Copy, staged: string, meter: Meter): Promise<void> {
  const { shard, dataBytes } = copy;
  const chunk = Buffer.allocUnsafeSlow(Math.min(CHUNK_BYTES, dataBytes));
  using file = new FileWriter(staged, copy, copy.out);
  for (let done = 0; done < dataBytes; done += CHUNK_BYTES) {
    const length = Math.min(CHUNK_BYTES, dataBytes - done);
    meter.advance(length, path.basename(copy.out));
    const append = (bytes: Buffer): void => {
      if (bytes.length < length)
        throw badInput(`${shard.path} changed while it was being copied. Try again.`);
      file.append(DATA, bytes);
    };
    await withRange(shard.path, shard.frame.dataStart + done, length, append, chunk);
    // Reads and writes are synchronous, and a request to cancel needs a turn of the event loop.
    await setImmediate();
  }
  file.finish();
}

/** The job record beside the source, if it has one. It names the original and the calibration text by paths from its own folder. */
async function movedRecord({ shard, out }: Copy, problems: Problem[]): Promise<string | undefined> {
  const file = recordBeside(shard.path);
  if (!(await statIfPresent(file))) return undefined;
  try {
    const record = await readJson(file);
    const relocate = (holder: unknown, key: string): void => {
      if (!isJsonObject(holder) || typeof holder[key] !== 'string') return;
      const target = path.resolve(path.dirname(file), holder[key]);
      holder[key] = path.relative(path.dirname(out), target).replaceAll(path.sep, '/');
    };
    relocate(record, 'source');
    relocate(record, 'adapter');
    if (isJsonObject(record.recipe)) relocate(record.recipe.calibration, 'file');
    return JSON.stringify(record, null, 2);
  } catch (error) {
    problems.push({
      severity: 'warning',
      message: `The job record was left behind. ${report(error).message}`,
    });
    return undefined;
  }
}

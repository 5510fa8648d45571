/** A GGUF that may be split. All its files appear together, and take the place of however many were there. */

import { rmSync } from 'node:fs';
import { readdir, writeFile } from 'node:fs/promises';
import path from 'node:path';

import type { Destination } from '../../protocol/jobs';
import { itemAt } from '../../protocol/lists';
import { owningEach } from '../../tensor/scope';
import type { Checkpoint } from '../checkpoint';
import { shardNames, unsplitName } from '../containers/gguf/split';
import { type Appender, type FilePlan, FileWriter } from '../containers/writer';
import { explained } from '../files';
import { patiently } from '../patience';
import { checkFileDestination, type DestinationReport } from './destination';
import { type JobRecord, recordBeside } from './record';
import { Staging } from './staging';

/** `x.gguf`, and the files of any earlier split of it. */
async function presentUnder(out: string): Promise<string[]> {
  const folder = path.dirname(out);
  const names = await readdir(folder).catch(() => []);
  const own = [path.basename(out), path.basename(out).replace(/\.gguf$/i, '.gguf')];
  return names.filter((name) => own.includes(unsplitName(name))).map((name) => path.join(folder, name));
}

export async function checkSplitDestination(
  { out, force }: Destination,
  source: Pick<Checkpoint, 'files'>,
  bytes: number,
): Promise<DestinationReport> {
  if (unsplitName(out) !== out)
    return {
      replaces: false,
      obstacle: `${out} is the name of one part. Write to ${unsplitName(out)}, and the parts are numbered after it.`,
    };
  const present = await presentUnder(out);
  for (const file of [...present, out]) {
    const { obstacle } = await checkFileDestination({ out: file, force }, source, bytes);
    if (obstacle) return { replaces: present.length > 0, obstacle };
  }
  return { replaces: present.length > 0 };
}

/** The record lies beside the first file. */
export function writeSplitFiles(
  { out, force }: Destination,
  plans: FilePlan[],
  fill: (files: Appender) => Promise<JobRecord>,
): Promise<void> {
  const files = shardNames(out, plans.length);
  const first = itemAt(files, 0);
  return explained('write', out, async () => {
    await using staging = await Staging.create({ out: first, force });
    const staged = (file: string): string => path.join(staging.folder, path.basename(file));
    {
      using writers = owningEach<FileWriter>([]);
      for (const [index, file] of files.entries())
        writers.push(new FileWriter(staged(file), itemAt(plans, index), file));
      const record = await fill(joined(plans, writers));
      for (const writer of writers) writer.finish();
      await writeFile(recordBeside(staged(first)), JSON.stringify(record, null, 2));
    }
    const outdated = force ? (await presentUnder(out)).filter((file) => !files.includes(file)) : [];
    staging.publishFiles();
    for (const file of outdated)
      for (const own of [file, recordBeside(file)]) patiently(() => rmSync(own, { force: true }));
  });
}

function joined(plans: FilePlan[], writers: Appender[]): Appender {
  const holders = new Map(
    plans.flatMap(({ extents }, index) => [...extents.keys()].map((name) => [name, itemAt(writers, index)])),
  );
  return {
    append(name, bytes) {
      const holder = holders.get(name);
      if (!holder) throw new Error(`${name} is in none of the planned files.`);
      holder.append(name, bytes);
    },
  };
}

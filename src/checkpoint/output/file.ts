import { writeFile } from 'node:fs/promises';
import path from 'node:path';

import { badInput } from '../../protocol/errors';
import type { Destination } from '../../protocol/jobs';
import { type Appender, type FilePlan, FileWriter } from '../containers/writer';
import { explained } from '../files';
import { checkFileDestination } from './destination';
import { type JobRecord, recordBeside } from './record';
import { Staging } from './staging';

type Fill = (file: Appender) => Promise<JobRecord | void>;

/** The file appears whole, or not at all. A record that `fill` gives is put beside it. */
export async function writeSingleFile(destination: Destination, plan: FilePlan, fill: Fill): Promise<void> {
  await using staging = await stageSingleFile(destination, plan, fill);
  await explained('write', destination.out, () => staging.publishFiles());
}

/** The same, for a caller that publishes it later, and then disposes of the staging. */
export function stageSingleFile(destination: Destination, plan: FilePlan, fill: Fill): Promise<Staging> {
  return explained('write', destination.out, async () => {
    const staging = await Staging.create(destination);
    try {
      const staged = path.join(staging.folder, path.basename(destination.out));
      using file = new FileWriter(staged, plan, destination.out);
      const record = await fill(file);
      file.finish();
      if (record) await writeFile(recordBeside(staged), JSON.stringify(record, null, 2));
      return staging;
    } catch (error) {
      await staging[Symbol.asyncDispose]();
      throw error;
    }
  });
}

/** For a file that is made in memory, and so is small. */
export async function checkExport({ out, force }: Destination): Promise<void> {
  const { obstacle } = await checkFileDestination({ out: path.resolve(out), force }, { files: [] }, 0);
  if (obstacle) throw badInput(obstacle);
}

export function writeWholeFile({ out, force }: Destination, content: string | Uint8Array): Promise<void> {
  return explained('write', out, async () => {
    await using staging = await Staging.create({ out: path.resolve(out), force }, { isExpendable: true });
    await writeFile(path.join(staging.folder, path.basename(out)), content);
    staging.publishFiles();
  });
}

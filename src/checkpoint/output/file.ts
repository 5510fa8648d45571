import { writeFile } from 'node:fs/promises';
import path from 'node:path';

import { badInput } from '../../protocol/errors';
import type { Destination } from '../../protocol/jobs';
import { type Appender, type FilePlan, FileWriter } from '../containers/writer';
import { explained } from '../files';
import { checkFileDestination } from './destination';
import { type JobRecord, recordBeside } from './record';
import { Staging } from './staging';

/** The file appears whole, or not at all. A record that `fill` gives is put beside it. */
export function writeSingleFile(
  destination: Destination,
  plan: FilePlan,
  fill: (file: Appender) => Promise<JobRecord | void>,
): Promise<void> {
  return explained('write', destination.out, async () => {
    await using staging = await Staging.create(destination);
    const staged = path.join(staging.folder, path.basename(destination.out));
    {
      using file = new FileWriter(staged, plan, destination.out);
      const record = await fill(file);
      file.finish();
      if (record) await writeFile(recordBeside(staged), JSON.stringify(record, null, 2));
    }
    staging.publishFiles();
  });
}

/** For a file that is made in memory, and so is small. */
export async function checkExport({ out, force }: Destination): Promise<void> {
  const { obstacle } = await checkFileDestination({ out: path.resolve(out), force }, { files: [] }, 0);
  if (obstacle) throw badInput(obstacle);
}

export function writeWholeFile({ out, force }: Destination, content: string | Uint8Array): Promise<void> {
  return explained('write', out, async () => {
    await using staging = await Staging.create({ out: path.resolve(out), force });
    await writeFile(path.join(staging.folder, path.basename(out)), content);
    staging.publishFiles();
  });
}

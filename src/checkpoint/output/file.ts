import { writeFile } from 'node:fs/promises';
import path from 'node:path';

import type { Destination } from '../../protocol/jobs';
import { type Appender, type FilePlan, FileWriter } from '../containers/writer';
import { explained } from '../files';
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

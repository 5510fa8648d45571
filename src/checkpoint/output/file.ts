import path from 'node:path';

import type { Destination } from '../../protocol/jobs';
import { type FilePlan, SafetensorsWriter } from '../containers/safetensors/writer';
import { explained } from '../files';
import { Staging } from './staging';

/** The file appears whole, or not at all. */
export function writeSingleFile(
  destination: Destination,
  plan: FilePlan,
  fill: (file: SafetensorsWriter) => Promise<void>,
): Promise<void> {
  return explained('write', destination.out, async () => {
    await using staging = await Staging.create(destination);
    const name = path.basename(destination.out);
    {
      using file = new SafetensorsWriter(path.join(staging.folder, name), plan, destination.out);
      await fill(file);
      file.finish();
    }
    staging.publishFile(name);
  });
}

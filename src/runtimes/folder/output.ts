/** Writing a planned folder with its config and its record, whichever the layout. */

import { type Json, sumBytes } from '../../checkpoint/checkpoint';
import type { Appender } from '../../checkpoint/containers/writer';
import { checkDestination } from '../../checkpoint/output/destination';
import { type Shard, type ShardItem, writeFolder } from '../../checkpoint/output/folder';
import { type JobRecord, RECORD_FILE } from '../../checkpoint/output/record';
import type { Model } from '../../loading/model';
import type { Output, Sink } from '../writer';

interface PlannedFolder {
  shards: Shard<ShardItem>[];
  config: () => Json | undefined;
  sinkInto: (files: Appender, signal: AbortSignal) => Sink;
}

export function folderOutput(
  model: Model,
  { shards, config, sinkInto }: PlannedFolder,
): Pick<Output, 'bytes' | 'check' | 'write'> {
  const bytes = sumBytes(shards);
  return {
    bytes,
    check: (destination) => checkDestination(destination, model, bytes),
    write(destination, fill, signal) {
      let record: JobRecord | undefined;
      return writeFolder(
        destination,
        {
          shards,
          companions: model.companions,
          documents: () => ({ 'config.json': config(), [RECORD_FILE]: record }),
          async fill(files) {
            record = await fill(sinkInto(files, signal));
          },
        },
        signal,
      );
    },
  };
}

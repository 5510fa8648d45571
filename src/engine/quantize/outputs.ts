/** Several results that are being written at once. Each is published by itself, and whatever is not is removed. */

import { rmdir } from 'node:fs/promises';
import path from 'node:path';

import { explained } from '../../checkpoint/files';
import type { JobRecord } from '../../checkpoint/output/record';
import { makeFolder, nearestFolder } from '../../checkpoint/output/staging';
import { cancelled } from '../../protocol/errors';
import type { Destination } from '../../protocol/jobs';
import { itemAt } from '../../protocol/lists';
import type { Output, Sink } from '../../runtimes/writer';

interface Planned {
  output: Output;
  destination: Destination;
}

/** A call of `Output.write` that waits for its record. */
interface Writing {
  sink: Sink;
  finish: (record: JobRecord) => void;
  abandon: (reason: Error) => void;
  ended: Promise<void>;
}

export class OpenOutputs implements AsyncDisposable {
  private readonly writings: Writing[] = [];
  /** The innermost first. */
  private readonly madeFolders: string[] = [];

  static async open(planned: readonly Planned[], signal: AbortSignal): Promise<OpenOutputs> {
    const outputs = new OpenOutputs();
    try {
      for (const member of planned) {
        // Staging lies in the nearest folder that exists. If publishing one member changed which that is, a later run would not find what a killed one left of the others.
        if (planned.length > 1) await outputs.makeParent(member.destination.out);
        outputs.writings.push(await begin(member, signal));
      }
      return outputs;
    } catch (error) {
      await outputs[Symbol.asyncDispose]();
      throw error;
    }
  }

  sink(index: number): Sink {
    return itemAt(this.writings, index).sink;
  }

  publish(index: number, record: JobRecord): Promise<void> {
    const { finish, ended } = itemAt(this.writings, index);
    finish(record);
    return ended;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const { abandon } of this.writings) abandon(cancelled());
    await Promise.allSettled(this.writings.map(({ ended }) => ended));
    // This fails for a folder that holds anything.
    for (const folder of this.madeFolders) await rmdir(folder).catch(() => undefined);
  }

  private async makeParent(out: string): Promise<void> {
    const parent = path.dirname(out);
    const existing = await nearestFolder(parent);
    await explained('write', out, () => makeFolder(parent));
    const made: string[] = [];
    for (let folder = parent; folder !== existing; folder = path.dirname(folder)) made.push(folder);
    this.madeFolders.unshift(...made);
  }
}

function begin({ output, destination }: Planned, signal: AbortSignal): Promise<Writing> {
  return new Promise((opened, failed) => {
    const fill = (sink: Sink): Promise<JobRecord> =>
      new Promise((finish, abandon) => opened({ sink, finish, abandon, ended }));
    const ended = output.write(destination, fill, signal);
    ended.catch(failed);
  });
}

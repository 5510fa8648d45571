/** The one mmproj that a job's GGUFs share. Whatever stands in its way is a warning, and they are written without it. */

import path from 'node:path';

import { explained } from '../../checkpoint/files';
import { isGguf } from '../../checkpoint/locate';
import { checkFileDestination } from '../../checkpoint/output/destination';
import { stageSingleFile } from '../../checkpoint/output/file';
import type { Staging } from '../../checkpoint/output/staging';
import { architectureOf } from '../../loading/model';
import { streamFolds } from '../../methods/transforms/stream';
import type { DiskNeed } from '../../plan/disk';
import type { OpenJob } from '../../plan/job';
import { baseName } from '../../plan/members';
import { badInput, Failure } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import type { Destination, Plan } from '../../protocol/jobs';
import { itemAt } from '../../protocol/lists';
import { isMultimodal, type Mmproj, planMmproj } from '../../runtimes/llama-cpp/mmproj';
import { fillMmproj, holdsMmproj } from '../../runtimes/llama-cpp/mmproj/contents';
import type { Meter } from '../progress';

const TYPES = { f32: 'F32', f16: 'F16', bf16: 'BF16' } as const;

export class MmprojOutput implements AsyncDisposable {
  readonly problems: Problem[] = [];
  private planned?: { mmproj: Mmproj; destination: Destination; isThere: boolean };
  private staging?: Staging;

  private constructor(private readonly signal: AbortSignal) {}

  static async plan(members: readonly OpenJob[], signal: AbortSignal): Promise<MmprojOutput> {
    const output = new MmprojOutput(signal);
    const ggufs = members.filter(({ destination }) => isGguf(destination.out));
    const [job] = ggufs;
    if (job && job.scheme.recipe.mmproj !== false && isMultimodal(job.model))
      await output.orWarn(() =>
        output.prepare(
          job,
          ggufs.map(({ destination }) => destination.out),
        ),
      );
    return output;
  }

  get summary(): Plan['mmproj'] {
    return this.planned && { out: this.planned.destination.out, bytes: this.planned.mmproj.file.bytes };
  }

  /** Empty if there is nothing to write. */
  get diskNeeds(): DiskNeed[] {
    return this.summary && !this.planned?.isThere
      ? [{ place: this.summary.out, bytes: this.summary.bytes }]
      : [];
  }

  /** Writes it out of sight, so that a job that is stopped before its first GGUF leaves nothing. */
  async stage(meter?: Meter): Promise<void> {
    if (!this.planned || this.planned.isThere || this.staging) return;
    const { mmproj, destination } = this.planned;
    meter?.advance(0, path.basename(destination.out));
    await this.orWarn(async () => {
      this.staging = await stageSingleFile(destination, mmproj.file, (file) =>
        fillMmproj(mmproj, file, this.signal),
      );
    });
  }

  async publish(): Promise<void> {
    await this.stage();
    const { planned, staging } = this;
    if (!planned || !staging || planned.isThere) return;
    const { out } = planned.destination;
    await this.orWarn(async () => {
      try {
        await explained('write', out, () => staging.publishFiles());
      } catch (error) {
        // A job for another size may have written the same file meanwhile.
        if (!(await holdsMmproj(out, planned.mmproj, this.signal).catch(() => false))) throw error;
      }
      planned.isThere = true;
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.staging?.[Symbol.asyncDispose]();
  }

  private async prepare({ model, scheme, destination: { force } }: OpenJob, ggufs: string[]): Promise<void> {
    const mapsStream = scheme.method.transforms.some(({ modelTransform }) => modelTransform);
    if (mapsStream && streamFolds(architectureOf(model)))
      throw badInput('Its embeddings would be in the basis that this method takes the model out of.');

    const asked = scheme.recipe.mmproj;
    const mmproj = await planMmproj(model, typeof asked === 'string' ? TYPES[asked] : undefined);
    const out = path.join(commonFolder(ggufs), `mmproj-${baseName(model)}-${mmproj.type}.gguf`);
    if (ggufs.includes(out)) throw badInput(`${out} is the name that it needs. Choose another destination.`);

    // The job checks the disk, for all its files together.
    const { replaces, obstacle } = await checkFileDestination({ out, force }, model, 0);
    const isThere = replaces && !force && (await holdsMmproj(out, mmproj, this.signal));
    if (obstacle && !isThere) throw badInput(obstacle);
    this.planned = { mmproj, destination: { out, force }, isThere };
    if (mmproj.warning) this.problems.push({ severity: 'warning', message: mmproj.warning });
  }

  private async orWarn(step: () => Promise<void>): Promise<void> {
    try {
      await step();
    } catch (error) {
      if (!(error instanceof Failure) || error.kind !== 'input') throw error;
      this.planned = undefined;
      const message = `No mmproj is written, and without one llama.cpp takes only text. ${error.message}`;
      this.problems.push({ severity: 'warning', message });
    }
  }
}

/** llama.cpp looks for a repository's mmproj beside the GGUF and in the folders above it. */
function commonFolder(files: string[]): string {
  const holdsAll = (folder: string): boolean =>
    files.every((file) => file.startsWith(path.join(folder, path.sep)));
  let folder = path.dirname(itemAt(files, 0));
  while (!holdsAll(folder) && folder !== path.dirname(folder)) folder = path.dirname(folder);
  return folder;
}

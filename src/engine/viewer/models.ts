/** The models that pages show. Opening one with hundreds of experts takes seconds, so it is done once for all views. */

import { statIfPresent } from '../../checkpoint/files';
import type { Model } from '../../loading/model';
import { openModel } from '../../loading/open';

const MOST_MODELS = 8;

interface Stamped {
  /** Changes when one of its weight files does. */
  stamp: string;
  model: Model;
}

export class OpenModels {
  private readonly models = new Map<string, Stamped>();

  /** Headers are read again once a file has changed. */
  async open(path: string): Promise<Stamped> {
    const known = this.models.get(path);
    return known && known.stamp === (await stampOf(known.model)) ? known : this.reopen(path);
  }

  /** Also sees what a stamp does not: a changed config, or a shard that has arrived. */
  async reopen(path: string): Promise<Stamped> {
    this.models.delete(path);
    const model = await openModel(path);
    const opened = { stamp: await stampOf(model), model };
    if (this.models.size >= MOST_MODELS) this.models.clear();
    this.models.set(path, opened);
    return opened;
  }
}

async function stampOf({ files }: Model): Promise<string> {
  const stats = await Promise.all(files.map(({ path }) => statIfPresent(path)));
  return JSON.stringify(stats.map((stat, index) => [files[index]?.path, stat?.size, stat?.mtimeMs]));
}

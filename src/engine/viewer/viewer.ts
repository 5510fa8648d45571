import { poolTile } from '../../analysis/tiles';
import { tokenizerOf } from '../../loading/text';
import type { Tokenizer } from '../../model/text/tokenizer';
import type { Queries } from '../../protocol/engine';
import { badUsage } from '../../protocol/errors';
import { area, inBlocks, overlap, whole } from '../../protocol/geometry';
import type { InputReport } from '../../protocol/saliency';
import type { Absence, Probe, TensorDetail, Tile, TileRequest, Viewed } from '../../protocol/view';
import { reopenPass } from '../cache/passes';
import { type Shown, ViewCache } from './cache';
import { detail } from './detail';
import { reportInput } from './inputs';
import { LAYERS } from './layers';
import { OpenModels } from './models';
import { probe } from './probe';

const LARGEST_TILE = 2 ** 23;

/** Answers the tensor view. Requests take turns, so none loses its tensor to another's eviction. */
export class Viewer {
  private readonly cache: ViewCache;
  /** Compiling one takes longer than any answer. */
  private tokenizer?: { study: string; value: Tokenizer };
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    budgetBytes: number,
    private readonly models = new OpenModels(),
  ) {
    this.cache = new ViewCache(budgetBytes, models);
  }

  tile(request: TileRequest, signal: AbortSignal): Promise<Tile | Absence> {
    return this.inTurn(request, signal, async (shown) => {
      const region = overlap(request.region, whole(shown.values.shape));
      if (!region || !(area(inBlocks(region, request.cell)) <= LARGEST_TILE))
        throw badUsage('The tile is outside the tensor, or too large.');
      const layer = LAYERS[request.layer];
      const matrix = await layer.matrix(shown, signal);
      return 'reason' in matrix ? matrix : poolTile(matrix, region, request.cell, layer.reducer, signal);
    });
  }

  detail(request: Viewed, signal: AbortSignal): Promise<TensorDetail> {
    return this.inTurn(request, signal, (shown) => detail(request.tensor, shown, signal));
  }

  probe(request: Queries['probe']['input'], signal: AbortSignal): Promise<Probe> {
    return this.inTurn(request, signal, (shown) =>
      probe(shown, { row: request.row, column: request.column }, request.scans),
    );
  }

  async input({ path, study, tensor }: Queries['input']['input']): Promise<InputReport | Absence> {
    if (this.tokenizer?.study !== study)
      this.tokenizer = { study, value: await tokenizerOf((await this.models.open(path)).model) };
    return reportInput(this.tokenizer.value, await reopenPass(study), tensor);
  }

  private inTurn<Result>(
    viewed: Viewed,
    signal: AbortSignal,
    answer: (shown: Shown) => Promise<Result>,
  ): Promise<Result> {
    const result = this.queue.then(async () => {
      signal.throwIfAborted();
      return answer(await this.cache.open(viewed));
    });
    this.queue = result.catch(() => undefined);
    return result;
  }
}

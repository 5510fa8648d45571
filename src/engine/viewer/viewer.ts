import { poolTile } from '../../analysis/tiles';
import { badUsage } from '../../protocol/errors';
import { area, inBlocks, overlap, type Position, whole } from '../../protocol/geometry';
import type { Absence, Probe, TensorDetail, Tile, TileRequest, Viewed } from '../../protocol/view';
import { type Shown, ViewCache } from './cache';
import { detail } from './detail';
import { LAYERS } from './layers';
import { probe } from './probe';

const LARGEST_TILE = 2 ** 23;

/** Answers the tensor view. Requests take turns, so none loses its tensor to another's eviction. */
export class Viewer {
  private readonly cache: ViewCache;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(budgetBytes: number) {
    this.cache = new ViewCache(budgetBytes);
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

  probe(request: Viewed & Position, signal: AbortSignal): Promise<Probe> {
    return this.inTurn(request, signal, (shown) =>
      probe(shown, { row: request.row, column: request.column }),
    );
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

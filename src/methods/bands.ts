/** Rounds a large weight a band of rows at a time, so that a method's many copies are of a band and not of the weight. */

import { roundsByRows } from '../formats/format';
import { mapPart, type Part, QuantizedWeight, tensorsOf } from '../formats/quantized';
import { rowSpans } from '../model/stream';
import { area, type Shape, whole } from '../protocol/geometry';
import { itemAt } from '../protocol/lists';
import { allRows, pause } from '../tensor/matrix';
import { owning } from '../tensor/scope';

import { quantizeTensor, type RoundingJob } from './driver';
import type { QuantSpec } from './pipeline';
import type { Method } from './stages';

/** Each band reads the whole factor of the Hessian, so it should have a thousand rows, as far as memory allows. */
export const weightsInBand = ({ columns }: Shape): number =>
  Math.min(2 ** 23, Math.max(2 ** 21, 1024 * columns));

/** Whether a row's result depends on that row alone. */
export const rowsAreIndependent = (
  { format, split, residual }: Pick<QuantSpec, 'format' | 'split' | 'residual'>,
  { scales }: Method,
): boolean => !!scales.isLocal && roundsByRows(format) && !split && !residual;

/** The first band is the one that is drawn. `announce` is told how many weights come next. */
export async function quantizeInBands(
  job: RoundingJob,
  method: Method,
  announce: (count: number) => void,
  signal?: AbortSignal,
  mostWeights = weightsInBand(job.weights.shape),
): Promise<QuantizedWeight> {
  const { shape } = job.weights;
  const spans = rowsAreIndependent(job.spec, method) ? rowSpans(shape, mostWeights) : [allRows(shape)];
  using joined = owning<QuantizedWeight[]>([]);
  for (const rows of spans) {
    announce(area({ ...shape, rows: rows.end - rows.start }));
    await pause(signal);
    const own = rows.start === 0 ? job : { ...job, journal: undefined, inspect: undefined };
    using band = quantizeTensor(own, method, rows);
    if (spans.length === 1) return band.share();
    if (joined.length === 0) joined.push(emptyLike(band, shape));
    const targets = tensorsOf(itemAt(itemAt(joined, 0).parts, 0));
    tensorsOf(itemAt(band.parts, 0)).forEach((tensor, index) =>
      itemAt(targets, index).paste(tensor, { row: rows.start, column: 0 }),
    );
  }
  return itemAt(joined, 0).share();
}

function emptyLike(band: QuantizedWeight, shape: Shape): QuantizedWeight {
  const part: Part = mapPart(itemAt(band.parts, 0), (tensor) =>
    tensor.zerosLike({ ...tensor.shape, rows: shape.rows }),
  );
  return new QuantizedWeight(shape, [{ ...part, region: whole(shape) }], band.inputTransform, band.extras);
}

import { blockOf } from '../../formats/catalogue';
import type { Series } from '../../protocol/pictures';
import type { Tensor } from '../../tensor/tensor';

const MOST_CHANNELS = 192;

/** A figure for each channel, thinned to the largest of each run. */
export function peakCurve(name: string, peaks: Tensor): Series {
  const run = Math.ceil(peaks.shape.columns / MOST_CHANNELS);
  const y = [...peaks.pool(blockOf(run), 'max').toArray()];
  return { name, style: 'line', x: y.map((_, index) => index * run), y };
}

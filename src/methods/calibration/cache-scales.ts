/** Fixes the scale of an attention's keys, and that of its values, from the peaks that calibration sees. */

import type { Format } from '../../formats/format';
import { readersOf, type Site } from '../../model/architecture';
import { Decoder } from '../../model/forward';
import { pause } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { fitByMoments } from '../scales/moments';
import type { LayerQuantizer } from './quantizer';
import type { ActivationPair } from './rounding-stats';

/** `site` is the attention's input. Call it once all that will be folded into the attention has been. */
export async function fitCacheScales(
  { architecture, parameters, fitted, job }: LayerQuantizer,
  site: Site,
  inputs: readonly ActivationPair[],
  format: Format,
): Promise<void> {
  const peaks = { keys: 0, values: 0 };
  const decoder = new Decoder(architecture, parameters, {
    cached(x, { kind }) {
      peaks[kind] = Math.max(peaks[kind], Math.abs(x.reduce('extreme')));
      return x;
    },
  });
  for (const { quantized } of inputs) {
    await pause(job.signal);
    scoped(() => void site.output(decoder, site.activation(decoder, quantized)));
  }
  const scaleOf = (peak: number): Float32Array =>
    scoped(() => fitByMoments(Tensor.of([peak]), format).scales.toArray());
  const scales = { keys: scaleOf(peaks.keys), values: scaleOf(peaks.values) };
  for (const name of readersOf(site)) fitted.set(name, { ...fitted.get(name), cache: { scales } });
}

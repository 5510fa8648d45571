/** Runs a transform that scales channels, such as AWQ or SmoothQuant, on one input site. */

import { channelScaling, fromBasis, toBasis } from '../../formats/basis';
import type { Format } from '../../formats/format';
import { readersOf, type Site } from '../../model/architecture';
import { Decoder } from '../../model/forward';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { fakeQuantize } from '../activations';
import { isSpecimen } from '../journal';
import { rtnValues } from '../pipeline';
import { isSmoothed, type ScalingContext, type Transform } from '../stages';
import { scalingObstacle, tied } from '../transforms/folding';
import { contextOf, observeSite } from './observation';
import { drawScaling } from './pictures';
import type { LayerQuantizer } from './quantizer';
import type { ActivationPair } from './rounding-stats';

/** Enough to choose one number by. */
const SAMPLED_TOKENS = 512;

/** `inputs` are the mixer's. They are divided in place by whatever is folded into their norm. */
export async function smoothSite(
  quantizer: LayerQuantizer,
  site: Site,
  inputs: ActivationPair[],
  { scale, scalesInner }: Transform,
): Promise<void> {
  if (!scale || !isSmoothed(site, scalesInner) || scalingObstacle(site)) return;
  using observation = await observeSite(quantizer, site, inputs);
  const scaling = scoped(() => {
    const context: ScalingContext = {
      ...contextOf(quantizer, site, observation.stats),
      tie: (scales) => tied(site, scales),
      lossUnder: outputLoss(quantizer, site, inputs),
    };
    const scales = scale(context);
    if (isSpecimen(context)) drawScaling(context, scales);
    return channelScaling(scales);
  });
  quantizer.fold(site, scaling, inputs);
}

/** Call it within a scope. */
function outputLoss(
  { architecture, parameters, original, job }: LayerQuantizer,
  site: Site,
  inputs: readonly ActivationPair[],
): ScalingContext['lossUnder'] {
  const sample: { x: Tensor; expected: Tensor }[] = [];
  let tokens = 0;
  for (const { quantized } of inputs) {
    if (tokens >= SAMPLED_TOKENS) break;
    const x = site.activation(original, quantized);
    sample.push({ x, expected: site.output(original, x) });
    tokens += x.shape.rows;
  }
  return (scales) => {
    const trial = new Map(parameters);
    for (const name of readersOf(site)) {
      const spec = job.specs.get(name);
      const weights = spec && parameters.get(name)?.multiply(scales);
      if (!weights) continue;
      const basis = spec.rotations;
      trial.set(name, fromBasis(roundQuickly(toBasis(weights, basis), spec.format), basis).divide(scales));
    }
    const decoder = new Decoder(architecture, trial);
    return sample.reduce(
      (sum, { x, expected }) => sum + site.output(decoder, x).subtract(expected).reduce('norm') ** 2,
      0,
    );
  };
}

/** With no search for scales, which a trial cannot afford. */
const roundQuickly = (weights: Tensor, format: Format): Tensor =>
  format.family ? rtnValues(weights, format) : fakeQuantize(weights, { format });

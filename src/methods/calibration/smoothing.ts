/** Runs the transforms that scale channels on one unit, before any of its weights is rounded. */

import { fromBasis, toBasis } from '../../formats/basis';
import type { Format } from '../../formats/format';
import { Decoder } from '../../model/forward';
import { weightOf } from '../../model/modules';
import type { Unit } from '../../model/units';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { fakeQuantize } from '../activations';
import { isSpecimen } from '../journal';
import { rtnValues } from '../pipeline';
import type { Opening, Transform } from '../stages';
import { scalingObstacle, tied } from '../transforms/folding';
import { readersOf, sitesOf, channelScaling } from '../transforms/bases';
import type { Block } from './quantizer';
import type { ActivationPair } from './input-stats';
import { observe, surveyOf } from './observation';
import { drawScaling } from './pictures';

/** Enough to choose one number by. */
const SAMPLED_TOKENS = 512;

/** The inputs are divided in place by whatever is folded into their norm. */
export async function balance(
  block: Block,
  unit: Unit,
  inputs: ActivationPair[],
  transform: Transform,
): Promise<void> {
  const { architecture, job } = block;
  for (const site of inputs.length > 0 ? sitesOf(architecture, unit).toReversed() : []) {
    const [names, obstacle] = [readersOf(site), scalingObstacle(site)];
    if (site.kind !== 'stream' && !transform.scalesInner) continue;
    if (obstacle) {
      for (const name of names) job.journal.note(name, `it was not scaled: ${obstacle}`);
      continue;
    }
    using observed = await observe(block, site, inputs);
    const stretch = scoped(() => {
      const opening: Opening = {
        ...surveyOf(block, site, observed),
        tie: (scales) => tied(site, scales),
        lossUnder: judge(block, unit, names, inputs),
      };
      const chosen = transform.scale?.(opening);
      if (chosen && isSpecimen(opening)) drawScaling(opening, chosen);
      return chosen && channelScaling(chosen);
    });
    if (stretch) block.fold(site, stretch, inputs);
  }
}

/** Call it within a scope. */
function judge(
  { architecture, parameters, original, job }: Block,
  unit: Unit,
  names: string[],
  inputs: readonly ActivationPair[],
): Opening['lossUnder'] {
  const isInner = names.includes(weightOf(unit.output));
  let tokens = 0;
  const sample = inputs
    .filter(({ quantized }) => (tokens += quantized.shape.rows) - quantized.shape.rows < SAMPLED_TOKENS)
    .map(({ quantized }) => (isInner ? original.expand(unit, quantized) : quantized));
  const run = (decoder: Decoder, x: Tensor): Tensor =>
    decoder.contract(unit, isInner ? x : decoder.expand(unit, x));
  const expected = sample.map((x) => run(original, x));
  return (scales) => {
    const trial = new Map(parameters);
    for (const name of names) {
      const [weights, spec] = [parameters.get(name)?.multiply(scales), job.specs.get(name)];
      if (weights && spec)
        trial.set(
          name,
          fromBasis(roundQuickly(toBasis(weights, spec.rotations), spec.format), spec.rotations).divide(
            scales,
          ),
        );
    }
    const decoder = new Decoder(architecture, trial);
    return sample.reduce(
      (sum, x, index) =>
        sum +
        run(decoder, x)
          .subtract(expected[index] ?? 0)
          .reduce('norm') **
          2,
      0,
    );
  };
}

/** With no search for scales, which a trial cannot afford. */
const roundQuickly = (weights: Tensor, format: Format): Tensor =>
  format.family ? rtnValues(weights, format) : fakeQuantize(weights, { format });

/** What an input looks like over all the text, before any weight that reads it is rounded. */

import { Decoder } from '../../model/forward';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { COLUMN, type Tensor } from '../../tensor/tensor';
import { isSpecimen } from '../journal';
import type { Survey } from '../stages';
import { readersOf, type BasisPlan, type Site } from '../transforms/bases';
import type { Block } from './quantizer';
import type { ActivationPair } from './input-stats';

export interface Observed extends Disposable {
  magnitudes: Survey['magnitudes'];
  sample: Tensor;
  moments: Tensor[];
  keys?: Tensor;
}

/** `inputs` are those of the unit's first projections, and there must be one. */
export async function observe(
  { architecture, parameters, job }: Block,
  { kind, unit }: Site,
  inputs: readonly ActivationPair[],
  { moments, cache }: Pick<BasisPlan, 'moments' | 'cache'> = {},
): Promise<Observed> {
  using sums = new Sums();
  const tokens = inputs.reduce((sum, { quantized }) => sum + quantized.shape.rows, 0);
  const { headDim } = unit.layer.attention;
  const shares = moments === 'inputs' ? 1 : architecture.keyValueHeads;
  const addMoments = (x: Tensor): void => {
    const width = x.shape.columns / shares;
    for (let share = 0; share < shares; share++) {
      const own = x.sliceColumns({ start: share * width, end: (share + 1) * width });
      sums.addGram(`moments ${share}`, moments === 'inputs' ? own : own.reshape(headDim));
    }
  };
  const decoder = new Decoder(architecture, parameters, {
    cached(x, of) {
      if (of.kind === 'values' && moments === 'values') addMoments(x);
      if (of.kind === 'keys' && cache) sums.addGram('keys', x.reshape(headDim));
      return x;
    },
  });
  for (const { quantized } of inputs) {
    await pause(job.signal);
    scoped(() => {
      const inner = (kind !== 'stream' || cache) && decoder.expand(unit, quantized);
      const x = inner && kind !== 'stream' ? inner : quantized;
      const magnitudes = x.abs();
      sums.add('mean', magnitudes.pool(COLUMN, 'sum').divide(tokens));
      sums.add('peak', magnitudes.pool(COLUMN, 'max'), 'max');
      if (!sums.get('sample')) sums.add('sample', x);
      if (moments && moments !== 'values') addMoments(x);
    });
  }
  const [mean, peak, sample] = [sums.take('mean'), sums.take('peak'), sums.take('sample')];
  if (!mean || !peak || !sample) throw new Error('There are no inputs to observe.');
  const means = Array.from(
    { length: shares },
    (_, share) => sums.get(`moments ${share}`)?.divide(tokens) ?? [],
  ).flat();
  return owning({ magnitudes: { mean, peak }, sample, moments: means, keys: sums.take('keys') });
}

export function surveyOf(
  { parameters, job: { journal } }: Block,
  site: Site,
  { magnitudes }: Observed,
): Survey {
  const names = readersOf(site);
  return {
    name: names.find((name) => isSpecimen({ name, journal })) ?? names[0] ?? '',
    weights: names.flatMap((name) => parameters.get(name) ?? []),
    magnitudes,
    journal,
  };
}

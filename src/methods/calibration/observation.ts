/** What an input site looks like over all the text, before any weight that reads it is rounded. */

import { InputStats } from '../../analysis/input-stats';
import { readersOf, type Site } from '../../model/architecture';
import { Decoder } from '../../model/forward';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { isSpecimen } from '../journal';
import type { SiteContext } from '../stages';
import type { BasisPlan } from '../transforms/bases';
import type { LayerQuantizer } from './quantizer';
import type { ActivationPair } from './rounding-stats';

export interface Observation extends Disposable {
  stats: InputStats;
  /** Of the attention's keys and values, if they were asked for. */
  keys: InputStats;
  values: InputStats;
}

/** `inputs` are those of the site's mixer, and there must be one. */
export async function observeSite(
  { architecture, parameters, job }: LayerQuantizer,
  site: Site,
  inputs: readonly ActivationPair[],
  { hessianOf, cache }: Pick<BasisPlan, 'hessianOf' | 'cache'> = {},
): Promise<Observation> {
  const hessian = hessianOf === 'heads' ? site.heads : hessianOf === 'inputs';
  using observation = owning([
    new InputStats({ absMean: true, absMax: true, sample: true, hessian }),
    new InputStats({ hessian: !!cache }),
    new InputStats({ hessian: hessianOf === 'values' && site.heads }),
  ] as [InputStats, InputStats, InputStats]);
  const [stats, keys, values] = observation;
  const decoder = new Decoder(architecture, parameters, {
    cached(x, { kind, headDim }) {
      if (kind === 'values') values.add(x);
      else if (cache) keys.add(x.reshape(headDim));
      return x;
    },
  });
  for (const { quantized } of inputs) {
    await pause(job.signal);
    scoped(() => {
      const x = site.activation(decoder, quantized);
      stats.add(x);
      // Keys are made after this site, so the mixer must run on.
      if (cache) site.output(decoder, x);
    });
  }
  observation.splice(0);
  return owning({ stats, keys, values });
}

/** Pictures go by the specimen's name, if it is among the readers. */
export function contextOf(
  { parameters, job: { journal } }: LayerQuantizer,
  site: Site,
  stats: InputStats,
): SiteContext {
  const names = readersOf(site);
  return {
    name: names.find((name) => isSpecimen({ name, journal })) ?? names[0] ?? '',
    weights: names.flatMap((name) => parameters.get(name) ?? []),
    stats,
    journal,
  };
}

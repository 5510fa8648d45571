/** Fits the basis of an input site, before any weight that reads it is rounded, and folds what can be folded. */

import type { Fitted } from '../../formats/basis';
import { toScaleType } from '../../formats/scales';
import { readersOf, type Site } from '../../model/architecture';
import { badInput } from '../../protocol/errors';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { isSpecimen } from '../journal';
import { type BasisContext, type BasisTransform, countFolded } from '../transforms/bases';
import { drawBasis } from './basis-pictures';
import { contextOf, observeSite } from './observation';
import type { LayerQuantizer } from './quantizer';
import type { ActivationPair } from './rounding-stats';

/** `inputs` are the mixer's. */
export async function fitBasis(
  quantizer: LayerQuantizer,
  site: Site,
  inputs: ActivationPair[],
  transform: BasisTransform,
): Promise<void> {
  const { job } = quantizer;
  const names = readersOf(site);
  const plan = names.map((name) => job.specs.get(name)?.siteBasis).find(Boolean);
  if (!plan?.steps && !plan?.cache) return;
  const { steps = [], cache } = plan;
  using observation = await observeSite(quantizer, site, inputs, plan);
  const { stats, keys, values } = observation;
  if (!Number.isFinite(scoped(() => stats.absMax().reduce('extreme'))))
    throw badInput(
      `The input of ${names[0]} is NaN or Inf. "quantlens check" finds weights that are not finite.`,
    );

  const basis = scoped(() => {
    const hessians = (plan.hessianOf === 'values' ? values : stats).hessians();
    const context: BasisContext = { ...plan, ...contextOf(quantizer, site, stats), site, hessians };
    const fitted = steps.length > 0 ? (transform.fit?.(context) ?? []) : [];
    if (isSpecimen(context) && fitted.length > 0) drawBasis(context, fitted, plan.split);
    return fitted;
  });
  const folded = countFolded(site, steps);
  for (const step of basis.slice(0, folded)) quantizer.fold(site, step, inputs);
  const keyRotation = cache && scoped(() => transform.fitKeys?.(keys.hessian()));
  const inputTransform = {
    basis: basis.slice(folded).map(asStored),
    cache: cache && { bands: cache, keys: keyRotation && asStored(keyRotation) },
  };
  for (const name of names) quantizer.fitted.set(name, inputTransform);
}

/** A matrix that a runtime applies is stored in F16. */
export function asStored<Step extends Fitted>(step: Step): Step {
  return step.kind === 'matrix'
    ? { ...step, values: scoped(() => toScaleType(Tensor.of(step.values), 'f16').toArray()) }
    : step;
}

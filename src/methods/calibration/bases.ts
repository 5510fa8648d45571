/** Fits the bases of a unit's inputs, before any of its weights is rounded, and folds what can be folded. */

import type { Fitted } from '../../formats/basis';
import { toScaleType } from '../../formats/scales';
import type { Unit } from '../../model/units';
import { badInput } from '../../protocol/errors';
import { ones } from '../../tensor/algebra';
import { owning, scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { isSpecimen } from '../journal';
import { countFolded, readersOf, type BasisTransform, type Sighting, sitesOf } from '../transforms/bases';
import { drawBasis } from './basis-pictures';
import type { Block } from './quantizer';
import type { ActivationPair } from './input-stats';
import { observe, surveyOf } from './observation';

export async function fitBases(
  block: Block,
  unit: Unit,
  inputs: ActivationPair[],
  basisTransform: BasisTransform,
): Promise<void> {
  const { architecture, job } = block;
  // An expert that no token chose needs a basis too, and any will do.
  using standIn = owning([{ quantized: ones({ rows: 1, columns: architecture.width }) }]);
  for (const names of sitesOf(architecture, unit).toReversed().map(readersOf)) {
    const siteBasis = names.map((name) => job.specs.get(name)?.siteBasis).find(Boolean);
    if (!siteBasis?.steps && !siteBasis?.cache) continue;
    const { site, steps = [], cache } = siteBasis;
    using observed = await observe(block, site, inputs.length > 0 ? inputs : standIn, siteBasis);
    if (!Number.isFinite(observed.magnitudes.peak.reduce('extreme')))
      throw badInput(
        `The input of ${names[0]} is NaN or Inf. "quantlens check" finds weights that are not finite.`,
      );
    const basis = scoped(() => {
      const sighting: Sighting = {
        ...siteBasis,
        ...surveyOf(block, site, observed),
        sample: observed.sample,
        moments: observed.moments,
      };
      const fitted = steps.length > 0 ? (basisTransform.fit?.(sighting) ?? []) : [];
      if (isSpecimen(sighting) && fitted.length > 0) drawBasis(sighting, fitted, siteBasis.split);
      return fitted;
    });
    const folded = countFolded(site, steps);
    for (const step of basis.slice(0, folded)) block.fold(site, step, inputs);
    const keys = scoped(() => observed.keys && basisTransform.fitKeys?.(observed.keys));
    const inputTransform = {
      basis: basis.slice(folded).map(asStored),
      cache: cache && { bands: cache, keys: keys && asStored(keys) },
    };
    for (const name of names) block.fitted.set(name, inputTransform);
  }
}

/** A matrix that a runtime applies is stored in F16. */
export function asStored<Step extends Fitted>(step: Step): Step {
  return step.kind === 'matrix'
    ? { ...step, values: scoped(() => toScaleType(Tensor.of(step.values), 'f16').toArray()) }
    : step;
}

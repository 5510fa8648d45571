/** Runs a transform that centres channels on one input site. */

import type { Branch, Site } from '../../model/architecture';
import { stackRows } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import { COLUMN, type Tensor } from '../../tensor/tensor';
import type { Centring } from '../stages';
import type { LayerQuantizer } from './quantizer';
import type { ActivationPair } from './rounding-stats';

/** `inputs` are the mixer's. Their centre is subtracted in place. */
export function centreSite(
  quantizer: LayerQuantizer,
  branch: Branch,
  site: Site,
  inputs: ActivationPair[],
  { normOf, centreOf }: Centring,
): void {
  const norm = normOf(site);
  if (!norm) return;
  const ofSequence = ({ quantized }: ActivationPair): Tensor =>
    scoped(() => centreOf(site.activation(quantizer.original, quantized), branch));
  using shift = scoped(() => stackRows(inputs.map(ofSequence)).pool(COLUMN, 'sum').divide(-inputs.length));
  quantizer.shift(site, norm, shift, inputs);
}

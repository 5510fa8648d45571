/** The weights that TwinQuant trains, their variables, and their products in the unrounded model. */

import { gradientPrecision } from '../../../analysis/backpropagation';
import { type Basis, toBasis } from '../../../formats/basis';
import { type InputRounding, QuantizedWeight } from '../../../formats/quantized';
import type { ResidualOutline } from '../../../formats/residual';

import type { Hooks } from '../../../model/forward';
import { embed, loadLayer, type Network, type Sequence } from '../../../model/stream';
import { matmul } from '../../../tensor/algebra';
import { identity, lowRank, orthonormalize } from '../../../tensor/decompositions';
import { pause } from '../../../tensor/matrix';
import { withPrecision } from '../../../tensor/precision';
import { owning, scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';

import type { Calibration } from '../../calibration/quantizer';
import type { Results } from '../../stages';
import type { Variables } from '../descent';
import type { Decomposed, RankMap } from './branches';

/** One weight as it is trained. */
export interface Twin {
  outline: ResidualOutline;
  input?: InputRounding;
  /** The steps of its basis before the rotation, and the variable that holds that. */
  lead: Basis;
  rotation?: string;
  factors: Omit<Decomposed, 'rest'>;
}

const FIELDS = ['orthogonal', 'gamma', 'diagonal', 'lower'] as const;

export function mapIn(variables: Variables, name: string): RankMap {
  const [orthogonal, gamma, diagonal, lower] = FIELDS.map((field) => variables.get(`${name} ${field}`));
  if (!orthogonal || !gamma || !diagonal || !lower)
    throw new Error(`${name} has no map between its factors.`);
  return { orthogonal, gamma, diagonal, lower };
}

export const decomposed = ({ lead, factors }: Twin, weights: Tensor): Decomposed => ({
  ...factors,
  rest: toBasis(weights, lead).subtract(matmul(factors.up, factors.down)),
});

/** Adds each weight's variables to `start`. */
export async function startTwins(
  original: Network,
  results: Results,
  start: Map<string, Tensor>,
  job: Calibration,
): Promise<Map<string, Twin> & Disposable> {
  const twins = owning(new Map<string, Twin>());
  for (const [name, result] of results) {
    const { residual: outline, siteBasis } = job.specs.get(name) ?? {};
    if (!(result instanceof QuantizedWeight) || !outline) continue;
    await pause(job.signal);
    using weights = await original.load(name);
    const [last, step] = [result.basis.at(-1), siteBasis?.steps?.at(-1)];
    const turn = step?.isLearned && last?.kind === 'matrix' ? last : undefined;
    const [lead, rotation] = turn
      ? [result.basis.slice(0, -1), step?.isShared ? 'rotation' : `rotation ${name}`]
      : [result.basis];
    const { rank } = outline;
    const factors = scoped(() => {
      const { up, down } = lowRank(toBasis(weights, lead), rank);
      return { up, down };
    });
    twins.set(name, { outline, input: result.inputTransform.input, lead, rotation, factors });
    if (turn && rotation && !start.has(rotation))
      start.set(
        rotation,
        scoped(() => orthonormalize(Tensor.of(turn.values, { rows: turn.size, columns: turn.size }))),
      );
    const zeros = (rows: number, columns: number): Tensor => Tensor.zeros({ rows, columns });
    const map: RankMap = {
      orthogonal: identity(rank),
      gamma: zeros(1, 1),
      diagonal: zeros(1, rank),
      lower: zeros(rank, rank),
    };
    for (const field of FIELDS) start.set(`${name} ${field}`, map[field]);
  }
  return twins;
}

/** One product of the unrounded model: y = x Wᵀ. */
export interface Product {
  name: string;
  weights: Tensor;
  x: Tensor;
  y: Tensor;
}

/** Runs the sequences through the unrounded model, a layer at a time, and shows each product to `see`, within a scope. */
export async function eachProduct(
  network: Network,
  sequences: readonly Sequence[],
  { signal, journal }: Calibration,
  see: (product: Product) => void,
  afterLayer?: (parameters: ReadonlyMap<string, Tensor>) => void,
): Promise<void> {
  const precision = gradientPrecision(network.architecture);
  using states = await embed(network, sequences, { signal });
  for (const [depth, layer] of network.architecture.layers.entries()) {
    journal.depth = depth;
    using segment = await loadLayer(network, layer);
    using inputs = owning(states.splice(0));
    const output: Hooks['output'] = (name, x, y) => {
      const weights = segment.parameters.get(name);
      if (weights) scoped(() => see({ name, weights, x, y }));
      return y;
    };
    for (const x of inputs) {
      await pause(signal);
      states.push(withPrecision(precision, () => scoped(() => segment.decoder({ output }).layer(layer, x))));
    }
    afterLayer?.(segment.parameters);
  }
}

/** Where a factor on a unit's input channels can be taken out of what makes them, leaving the model's function as it is. */

import type { Architecture } from '../../model/architecture';
import { biasOf, weightOf } from '../../model/stages';
import { normsOf, type Unit } from '../../model/units';
import { gatherColumns, indices, stackRows } from '../../tensor/algebra';
import { COLUMN, Tensor } from '../../tensor/tensor';

/** The parameters that change, given those of the layer. */
type Changes = (parameters: ReadonlyMap<string, Tensor>, scales: Tensor) => [string, Tensor][];

/** Call its functions within a scope. */
export interface Fold {
  tie: (scales: Tensor) => Tensor;
  /** Multiplies the readers' columns by the scales, and divides what feeds them. */
  changes: Changes;
}

const changing = (
  parameters: ReadonlyMap<string, Tensor>,
  name: string,
  change: (value: Tensor) => Tensor,
): [string, Tensor][] => {
  const value = parameters.get(name);
  return value ? [[name, change(value)]] : [];
};

/** For the input of the unit's first projections, or why there is none. */
export function outerFold({ norm }: Architecture, { layer, half, inputs, expert }: Unit): Fold | string {
  if (norm.afterResidual) return 'its input is the residual stream itself';
  if (expert !== undefined) return 'its input is shared with the router and the other experts';
  const source = normsOf(layer, half).before;
  return {
    tie: (scales) => scales,
    changes: (parameters, scales) => [
      ...inputs.flatMap((module) =>
        changing(parameters, weightOf(module), (weight) => weight.multiply(scales)),
      ),
      ...changing(parameters, weightOf(source), (gain) =>
        gain.add(norm.gainOffset).divide(scales).subtract(norm.gainOffset),
      ),
      ...changing(parameters, biasOf(source), (bias) => bias.divide(scales)),
    ],
  };
}

/** For the input of its output projection. The values, or the up projection, are the last rows of the last module. */
export function innerFold(
  { activation, heads, keyValueHeads }: Architecture,
  { layer, inputs, output, mlp }: Unit,
): Fold | string {
  if (mlp && !mlp.gated && activation !== 'relu')
    return `its input comes straight from ${activation}, which no factor passes through`;
  const [source = '', { headWidth }, sharing] = [
    inputs.at(-1),
    layer.attention,
    mlp ? 1 : heads / keyValueHeads,
  ];
  // Query heads that share their values can only be scaled alike.
  const perSource = (scales: Tensor): Tensor =>
    sharing === 1
      ? scales
      : scales
          .reshape(headWidth)
          .pool({ ...COLUMN, rows: sharing }, 'sum')
          .divide(sharing)
          .reshape(keyValueHeads * headWidth);
  const sourceOf = (channel: number): number =>
    Math.floor(channel / headWidth / sharing) * headWidth + (channel % headWidth);
  return {
    tie: (scales) =>
      sharing === 1 ? scales : gatherColumns(perSource(scales), indices(scales.shape.columns).map(sourceOf)),
    changes(parameters, scales) {
      const own = perSource(scales).transpose();
      const others = (parameters.get(weightOf(source))?.shape.rows ?? 0) - own.shape.rows;
      const divisors = others > 0 ? stackRows([Tensor.zeros({ rows: others, columns: 1 }).add(1), own]) : own;
      return [
        ...changing(parameters, weightOf(output), (weight) => weight.multiply(scales)),
        ...changing(parameters, weightOf(source), (weight) => weight.divide(divisors)),
        ...changing(parameters, biasOf(source), (bias) => bias.divide(divisors.transpose())),
      ];
    },
  };
}

/** Where a step of an input's basis can be taken out of what makes the input, leaving the model's function as it is. */

import { type Fitted, type FittedOutline, inputsToBasis, toBasis } from '../../formats/basis';
import { biasOf, weightOf } from '../../model/modules';
import { normsOf } from '../../model/units';
import { gatherColumns, indices } from '../../tensor/algebra';
import { COLUMN, Tensor } from '../../tensor/tensor';
import { readersOf, type Site, channelScaling } from './bases';

type Changes = [parameter: string, value: Tensor][];

const sharingAt = ({ architecture, kind }: Site): number =>
  kind === 'attention' ? architecture.heads / architecture.keyValueHeads : 1;

/** Why no scaling can be folded, if so. */
export function scalingObstacle({
  architecture: { norm, activation },
  unit: { expert, mlp },
  kind,
}: Site): string | undefined {
  if (kind === 'stream' && norm.afterResidual) return 'its input is the residual stream itself';
  if (kind === 'stream' && expert !== undefined)
    return 'its input is shared with the router and the other experts';
  if (kind === 'mlp' && !mlp?.gated && activation !== 'relu')
    return `its input comes straight from ${activation}, which no factor passes through`;
  return undefined;
}

export function foldsExactly(site: Site, step: FittedOutline): boolean {
  if (step.kind === 'scaling') return !scalingObstacle(site) && sharingAt(site) === 1;
  if (step.kind !== 'matrix') return site.kind === 'mlp';
  return (
    site.kind === 'attention' &&
    step.size === site.unit.layer.attention.headDim &&
    site.architecture.keyValueHeads % step.count === 0
  );
}

/** The mean over the query heads that share each head of values. */
function perSource(site: Site, scales: Tensor): Tensor {
  const sharing = sharingAt(site);
  return sharing === 1
    ? scales
    : scales
        .reshape(site.unit.layer.attention.headDim)
        .pool({ ...COLUMN, rows: sharing }, 'sum')
        .divide(sharing)
        .reshape(site.width / sharing);
}

/** Query heads that share their values can only be scaled alike. Call it within a scope. */
export function tied(site: Site, scales: Tensor): Tensor {
  const [sharing, { headDim }] = [sharingAt(site), site.unit.layer.attention];
  const sourceOf = (channel: number): number =>
    Math.floor(channel / headDim / sharing) * headDim + (channel % headDim);
  return sharing === 1 ? scales : gatherColumns(perSource(site, scales), indices(site.width).map(sourceOf));
}

/** The parameters that change. A scaling must be tied. Call it within a scope. */
export function fold(site: Site, parameters: ReadonlyMap<string, Tensor>, step: Fitted): Changes {
  const changing = (name: string, change: (value: Tensor) => Tensor): Changes => {
    const value = parameters.get(name);
    return value ? [[name, change(value)]] : [];
  };
  const readers = readersOf(site).flatMap((name) => changing(name, (weight) => toBasis(weight, [step])));
  const { architecture, unit } = site;
  if (site.kind === 'stream') {
    const [norm, { gainOffset }] = [normsOf(unit.layer, unit.half).before, architecture.norm];
    return [
      ...readers,
      ...changing(weightOf(norm), (gain) => inputsToBasis(gain.add(gainOffset), [step]).subtract(gainOffset)),
      ...changing(biasOf(norm), (bias) => inputsToBasis(bias, [step])),
    ];
  }

  // An order moves the gate with the up projection. Anything else acts on that, or on the values, which are the last rows.
  const movesAll = step.kind === 'permutation';
  const own = step.kind === 'scaling' ? channelScaling(perSource(site, Tensor.of(step.factors))) : step;
  const width = site.width / sharingAt(site);
  const changeOutputs = (outputs: Tensor): Tensor => {
    const { columns } = outputs.shape;
    if (movesAll) return inputsToBasis(outputs.reshape(width), [own]).reshape(columns);
    const changed = outputs.add(0);
    changed.paste(inputsToBasis(outputs.sliceColumns({ start: columns - width, end: columns }), [own]), {
      row: 0,
      column: columns - width,
    });
    return changed;
  };
  const sources = unit.inputs
    .slice(movesAll ? 0 : -1)
    .flatMap((module) => [
      ...changing(weightOf(module), (weight) => changeOutputs(weight.transpose()).transpose()),
      ...changing(biasOf(module), changeOutputs),
    ]);
  return [...readers, ...sources];
}

/**
 * The one folding mechanism. A change of an activation's channels is applied by the modules that write
 * it and undone by those that read it, so the model's function stays as it is. The sites of the
 * architecture say which modules those are. Call all of this within a scope.
 */

import { channelScaling, type Fitted, type FittedOutline, inputsToBasis, toBasis } from '../../formats/basis';
import type { Site } from '../../model/architecture';
import type { Embedding, Linear, Norm, Outputs } from '../../model/modules';
import { gatherColumns, indices, ones } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import { COLUMN, Tensor } from '../../tensor/tensor';

/** An invertible change of an activation's channels. */
export interface ChannelMap {
  /** Its linear part, on [tokens, channels]. */
  apply: (x: Tensor) => Tensor;
  /** Makes a weight, [out, channels], read what `apply` gives as it read the original. */
  compensate: (weight: Tensor) => Tensor;
  /** Added to each run of channels afterwards. */
  shift?: Tensor;
}

const basisMap = (step: Fitted): ChannelMap => ({
  apply: (x) => inputsToBasis(x, [step]),
  compensate: (weight) => toBasis(weight, [step]),
});

/** Keeps the parameters of a segment as they change. Those that it was not given are passed over. */
export class Folding {
  readonly changed = new Map<string, Tensor>();

  constructor(private readonly parameters: ReadonlyMap<string, Tensor>) {}

  /** The module undoes the map. A shift needs a bias. */
  intoReader(module: Linear, { compensate, shift }: ChannelMap): void {
    this.change(module.weight, compensate);
    if (shift) this.undoShift(module, shift);
  }

  undoShift(module: Linear, shift: Tensor): void {
    const weight = this.current(module.weight);
    if (weight)
      this.change(module.bias, (bias) =>
        f.subtract(bias, f.linear(repeated(shift, weight.shape.columns), weight)),
      );
  }

  addShift({ bias }: Norm, shift: Tensor): void {
    this.change(bias, (values) => f.add(values, shift));
  }

  /** These outputs apply the map. A norm can take only a scale. */
  intoWriter({ module, start, count }: Outputs<Linear | Norm>, { apply, shift }: ChannelMap): void {
    const toRows = (matrix: Tensor, map: ChannelMap['apply']): Tensor =>
      mapRows(matrix, start, count, (rows) => f.transpose(map(f.transpose(rows))));
    const applyAll = (x: Tensor): Tensor => (shift ? f.add(apply(x), repeated(shift, count)) : apply(x));
    this.change(module.weight, (weight) =>
      module.kind === 'norm'
        ? apply(weight.add(module.gainOffset)).subtract(module.gainOffset)
        : toRows(weight, apply),
    );
    this.change(module.bias, (bias) => f.transpose(toRows(f.transpose(bias), applyAll)));
  }

  /** Each row of the table is an activation. */
  intoEmbedding({ weight }: Embedding, { apply, shift }: ChannelMap): void {
    this.change(weight, (table) => (shift ? f.add(apply(table), shift) : apply(table)));
  }

  /** Moves a norm's gain into its readers, so that a rotation passes through the norm. */
  absorbGain({ weight, gainOffset }: Norm, readers: readonly Linear[]): void {
    const gain = this.parameters.get(weight)?.add(gainOffset);
    if (!gain) return;
    this.change(weight, ({ shape }) => ones(shape).subtract(gainOffset));
    for (const reader of readers) this.change(reader.weight, (values) => values.multiply(gain));
  }

  private current(name: string): Tensor | undefined {
    return this.changed.get(name) ?? this.parameters.get(name);
  }

  private change(name: string, change: (value: Tensor) => Tensor): void {
    const value = this.current(name);
    if (value) this.changed.set(name, change(value));
  }
}

const repeated = (row: Tensor, width: number): Tensor => f.repeatColumns(row, width / row.shape.columns);

function mapRows(matrix: Tensor, start: number, count: number, map: (rows: Tensor) => Tensor): Tensor {
  const { rows, columns } = matrix.shape;
  if (count === rows) return map(matrix);
  const part = (row: number, height: number): Tensor[] =>
    height > 0 ? [f.slice(matrix, { row, rows: height, column: 0, columns })] : [];
  return f.stackRows([
    ...part(0, start),
    ...part(start, count).map(map),
    ...part(start + count, rows - start - count),
  ]);
}

/** Why no scaling can be folded, if so. */
export const scalingObstacle = ({ folds: { scale } }: Site): string | undefined =>
  typeof scale === 'string' ? scale : undefined;

/** How many of the site's heads share each channel that a scale folds into. */
const sharingAt = ({ folds: { scale }, width }: Site): number =>
  typeof scale === 'string' ? 1 : width / scale.count;

/** What a step folds into, if it does. */
function writersOf(
  { folds: { scale, permutation, rotation } }: Site,
  kind: Fitted['kind'],
): Outputs<Linear | Norm>[] | undefined {
  if (kind === 'scaling') return typeof scale === 'string' ? undefined : [scale];
  return kind === 'matrix' ? rotation && [rotation] : permutation;
}

/** Whether any step of this outline folds, whatever its numbers. */
export function foldsExactly(site: Site, step: FittedOutline): boolean {
  if (!writersOf(site, step.kind)) return false;
  if (step.kind === 'matrix') return step.size === site.heads.headDim && site.heads.groups % step.count === 0;
  return step.kind === 'permutation' || sharingAt(site) === 1;
}

/** The mean over the heads that share each of the writer's channels. */
function perWriter(site: Site, scales: Tensor): Tensor {
  const sharing = sharingAt(site);
  if (sharing === 1) return scales;
  const byHead = scales.reshape(site.heads.headDim);
  return byHead
    .pool({ ...COLUMN, rows: sharing }, 'sum')
    .divide(sharing)
    .reshape(site.width / sharing);
}

/** Heads that share their values, or their gain, can only be scaled alike. */
export function tied(site: Site, scales: Tensor): Tensor {
  const sharing = sharingAt(site);
  const { headDim } = site.heads;
  const writerOf = (channel: number): number =>
    Math.floor(channel / headDim / sharing) * headDim + (channel % headDim);
  return sharing === 1 ? scales : gatherColumns(perWriter(site, scales), indices(site.width).map(writerOf));
}

/** The parameters that change. A scaling must be tied. */
export function foldAtSite(
  site: Site,
  parameters: ReadonlyMap<string, Tensor>,
  step: Fitted,
): Map<string, Tensor> {
  const writers = writersOf(site, step.kind);
  if (!writers) throw new Error(`No ${step.kind} folds into the input of ${site.readers[0]?.name}.`);
  const folding = new Folding(parameters);
  const written = step.kind === 'scaling' ? channelScaling(perWriter(site, Tensor.of(step.factors))) : step;
  for (const reader of site.readers) folding.intoReader(reader, basisMap(step));
  for (const writer of writers) folding.intoWriter(writer, basisMap(written));
  return folding.changed;
}

/** The parameters that change if `shift`, a row, is added to what a norm gives the site. Each needs a bias. */
export function foldShift(
  site: Site,
  norm: Norm,
  parameters: ReadonlyMap<string, Tensor>,
  shift: Tensor,
): Map<string, Tensor> {
  const folding = new Folding(parameters);
  for (const reader of site.readers) folding.undoShift(reader, shift);
  folding.addShift(norm, shift);
  return folding.changed;
}

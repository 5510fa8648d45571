/** Learning a width for each tile through noise, from "Differentiable, Stable and Efficient Floating-Point Quantization". */

import { boundaryAt } from '../../formats/grids';
import { parseFormat } from '../../formats/names';
import type { QuantizedWeight } from '../../formats/quantized';
import { isSplit, type Split } from '../../formats/split';
import { area, type Shape } from '../../protocol/geometry';
import { indices } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import { scoped } from '../../tensor/scope';
import { record } from '../../tensor/tape';
import { type Grid, Tensor } from '../../tensor/tensor';
import { splitTiles, tileFor, tileFormats, WIDTH_LIMITS } from '../allocation/tiles';
import { isSpecimen, type Journal } from '../journal';
import { PLAIN, quantizeWeight } from '../pipeline';

export interface Widths {
  /** Where each starts, and where weight decay and the penalty pull it. */
  first: number;
  least: number;
  penalty: number;
}

/** From 16 fair bits: about a normal variable, halved and rounded. */
export function noiseOf(bits: number): number {
  const hasAny = (mask: number): boolean => (bits & mask) !== 0;
  const isTwo = hasAny(0b11) && (bits & 0x3fc) === 0x3fc;
  const isOne = hasAny(0b11 << 10) && hasAny(0b11 << 12) && hasAny(1 << 14);
  return (hasAny(1 << 15) ? -1 : 1) * (isTwo ? 2 : Number(isOne));
}

const NOISES = Float32Array.of(-2, -1, 0, 1, 2);
let odds: Grid | undefined;

/** With the odds of `noiseOf`. */
export function drawNoises(shape: Shape, seed: number): Tensor {
  const shareUpTo = (most: number): number =>
    indices(2 ** 16).filter((bits) => noiseOf(bits) <= most).length / 2 ** 16;
  odds ??= {
    boundaries: Int32Array.from(NOISES.subarray(0, -1), (most) => boundaryAt(shareUpTo(most), true)),
    codes: Uint16Array.from(NOISES.keys()),
  };
  const grid = odds;
  return scoped(() => Tensor.uniform(shape, seed).encode(grid).decode(NOISES));
}

/** The variable is one at the start, and zero at the least width. It can be differentiated. */
export const widthsFrom = (shares: Tensor, { first, least }: Widths): Tensor =>
  f.shift(f.scale(shares, first - least), least);

/** Each tile's peak counts as a constant. Call it within a scope. */
export function withNoise(weights: Tensor, widths: Tensor, noises: Tensor): Tensor {
  const tiles = { block: { rows: tileFor(weights.shape), columns: tileFor(weights.shape) } };
  const steps = weights
    .pool(tiles.block, 'extreme')
    .abs()
    .multiply(widths.subtract(1).multiply(-Math.LN2).map('exp'));
  return record(
    weights.add(noises.multiply(steps, tiles)),
    [weights, (g) => g],
    [widths, (g) => g.multiply(noises).pool(tiles.block, 'sum').multiply(steps).multiply(-Math.LN2)],
  );
}

/** On the mean distance of a layer's widths from the least. It can be differentiated. */
export function penaltyOn(widths: Tensor, { least, penalty }: Widths): Tensor {
  const above = f.shift(widths, -least);
  return f.scale(
    f.sum(f.add(f.activate(above, 'relu'), f.activate(f.scale(above, -1), 'relu'))),
    penalty / area(widths.shape),
  );
}

/** Without noise, each tile in the format of its width. Call it within a scope. */
export function castTiles(
  name: string,
  weights: Tensor,
  widths: Tensor,
): { weight: QuantizedWeight; split?: Split } {
  const formats = tileFormats(tileFor(weights.shape)).map(parseFormat);
  const share = splitTiles(formats, [...widths.toArray()]);
  const split = isSplit(share) ? share : undefined;
  const format = isSplit(share) ? (share.bands[0]?.format ?? formats[0]) : share;
  if (!format) throw new Error(`${name} has no tiles.`);
  return { weight: quantizeWeight({ name, weights, format }, PLAIN, {}, { split }), split };
}

/** Call it within a scope. */
export function drawWidths(journal: Journal, widths: ReadonlyMap<string, Tensor>): void {
  const frame = {
    title: 'Learned widths',
    x: { label: 'Linear layer, in the order they run' },
    y: { label: 'Bits' },
  };
  [...widths].forEach(([name, own], place) => {
    const mean = own.reduce('sum') / area(own.shape);
    const figures = { Mean: mean, Least: own.reduce('min'), Most: own.reduce('max') };
    for (const [label, y] of Object.entries(figures))
      journal.plot(frame, { name: label, style: 'line', x: [place], y: [y] });
    journal.map('Mean learned width', name, mean);
    journal.map(
      'Deviation of the learned widths',
      name,
      own.subtract(mean).reduce('norm') / Math.sqrt(area(own.shape)),
    );
    if (isSpecimen({ name, journal }))
      journal.paint(
        { title: `Learned widths: ${name}`, x: { label: 'Tile' }, y: { label: 'Tile' }, unit: 'Bits' },
        own,
      );
  });
  for (const limit of WIDTH_LIMITS)
    journal.plot(frame, {
      name: `${limit} bits`,
      style: 'guide',
      x: [0, widths.size - 1],
      y: [limit, limit],
    });
}

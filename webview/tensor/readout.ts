/** The numbers under the pointer. */

import { area, contains, type Position } from '../../src/protocol/geometry';
import type { Probe, Tile } from '../../src/protocol/view';
import { exact, integer, significant } from '../../src/charts/numbers';
import type { Fact } from '../parts/tooltip';
import type { LayerStyle } from '../../src/charts/layers';

export const describePosition = ({ row, column }: Position): string =>
  `Row ${integer(row)}, column ${integer(column)}`;

export function probeFacts({ value, original, saliency, block }: Probe, noun = 'Weight'): Fact[] {
  const facts: Fact[] = [[noun, exact(value)]];
  if (saliency !== undefined) facts.unshift(['Saliency', significant(saliency)]);
  if (original !== undefined)
    facts.push(['Original', exact(original)], ['Error', significant(value - original)]);
  if (block)
    facts.push(
      ['Code', `${block.code} (${block.code.toString(2).padStart(block.bits, '0')})`],
      ['Scale', exact(block.scale)],
    );
  if (block?.zero !== undefined) facts.push(['Zero point', exact(block.zero)]);
  if (block?.offset !== undefined) facts.push(['Offset', exact(block.offset)]);
  return facts;
}

/** Zoomed out, the colour under the pointer comes from a neighbour of the weight under it. */
export function cellFacts(
  { region, cell, shape, values }: Tile,
  at: Position,
  { sampled, unit }: LayerStyle,
): Fact[] {
  if (sampled || area(cell) === 1 || !contains(region, at)) return [];
  const index =
    Math.floor((at.row - region.row) / cell.rows) * shape.columns +
    Math.floor((at.column - region.column) / cell.columns);
  return [[`${unit}, extreme of ${cell.rows} × ${cell.columns}`, significant(values[index] ?? NaN)]];
}

/** Our own layout, which holds any format. `docs/packed-layout.md` specifies it. */

import * as z from 'zod/mini';

import { hasGlobalScale, hasZeroPoints, SCALINGS } from '../../../formats/format';
import type { PartOutline } from '../../../formats/quantized';
import { MX_RULES, type MxRule, SCALE_TYPES, type ScaleName } from '../../../formats/scales';
import { area, inBlocks, type Shape } from '../../../protocol/geometry';
import { type Outline, sumBytes } from '../../checkpoint';
import { SCALE_DTYPES } from '../../containers/dtypes';
import { type EntrySpec, specify } from '../../containers/entry';

export const METADATA_KEY = 'quantlens';
export const VERSION = 1;

const index = z.int().check(z.nonnegative());
const length = z.int().check(z.positive());

/** Formats are spelled out, so that a file does not depend on what a name means by default. */
const partSchema = z.strictObject({
  origin: z.tuple([index, index]),
  shape: z.tuple([length, length]),
  element: z.string(),
  /** null spans the part. */
  block: z.tuple([z.nullable(length), z.nullable(length)]),
  scaling: z.enum(SCALINGS),
  scale: z.enum(Object.keys(SCALE_TYPES) as ScaleName[]),
  rule: z.enum(Object.keys(MX_RULES) as MxRule[]),
});

export const weightSchema = z.strictObject({
  name: z.string(),
  shape: z.tuple([length, length]),
  parts: z.array(partSchema),
});

export const headerSchema = z.object({ version: z.int(), weights: z.array(z.unknown()) });

export type WeightDescription = z.infer<typeof weightSchema>;

export const packedBytes = (shape: Shape, bits: number): number => Math.ceil((area(shape) * bits) / 8);

export const codeBytes = ({ region, format }: PartOutline): number =>
  packedBytes(region, format.element.bits);

export const partEntryName = (
  weight: string,
  part: number,
  field: 'scales' | 'zeros' | 'global_scale',
): string => `${weight}.part${part}.${field}`;

/**
 * The codes take the weight's own name, as a flat array. A runtime that does not know this layout
 * then stops at the wrong shape, where under another name it would invent the missing weight.
 */
export function packedEntries({ name, parts }: Outline): EntrySpec[] {
  const codes = specify(name, 'U8', [sumBytes(parts.map((part) => ({ bytes: codeBytes(part) })))]);
  const scalings = parts.flatMap(({ region, format }, part) => {
    const grid = inBlocks(region, format.block);
    return [
      specify(partEntryName(name, part, 'scales'), SCALE_DTYPES[format.scale].stored, [
        grid.rows,
        grid.columns,
      ]),
      ...(hasZeroPoints(format)
        ? [specify(partEntryName(name, part, 'zeros'), 'U8', [packedBytes(grid, format.element.bits)])]
        : []),
      ...(hasGlobalScale(format) ? [specify(partEntryName(name, part, 'global_scale'), 'F32', [1])] : []),
    ];
  });
  return [codes, ...scalings];
}

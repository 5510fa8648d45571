/** Our own layout, which holds any format. `docs/packed-layout.md` specifies it. */

import * as z from 'zod/mini';

import { ROTATIONS } from '../../../formats/basis';
import { elementNamed } from '../../../formats/elements';
import { countBits, type Format, hasGlobalScale, hasZeroPoints, SCALINGS } from '../../../formats/format';
import { GGML_TYPES, ggmlFormat, type GgmlName, ggmlNameOf } from '../../../formats/ggml';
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

const scaleName = z.enum(Object.keys(SCALE_TYPES) as ScaleName[]);

/** Formats are spelled out, so that a file does not depend on what a name means by default. */
export const formatSchema = z.union([
  z.strictObject({
    element: z.string(),
    /** null spans the part. */
    block: z.tuple([z.nullable(length), z.nullable(length)]),
    scaling: z.enum(SCALINGS),
    scale: scaleName,
    rule: z.enum(Object.keys(MX_RULES) as MxRule[]),
    offset: z.optional(scaleName),
  }),
  z.strictObject({ ggml: z.enum(Object.keys(GGML_TYPES) as GgmlName[]) }),
]);

export const weightSchema = z.strictObject({
  name: z.string(),
  shape: z.tuple([length, length]),
  parts: z.array(
    z.strictObject({
      origin: z.tuple([index, index]),
      shape: z.tuple([length, length]),
      format: formatSchema,
    }),
  ),
  rotations: z.optional(
    z.array(z.strictObject({ kind: z.enum(ROTATIONS), size: length, seed: z.optional(index) })),
  ),
  input: z.optional(z.strictObject({ format: formatSchema, isStatic: z.boolean() })),
});

export function spellFormat(format: Format): z.infer<typeof formatSchema> {
  const { element, block, scaling, scale, rule, offset } = format;
  const side = (length: number): number | null => (length === Infinity ? null : length);
  const ggml = ggmlNameOf(format);
  return ggml
    ? { ggml }
    : { element: element.name, block: [side(block.rows), side(block.columns)], scaling, scale, rule, offset };
}

export function formatSpelled(spelled: z.infer<typeof formatSchema>): Format | undefined {
  if ('ggml' in spelled) return ggmlFormat(spelled.ggml);
  const element = elementNamed(spelled.element);
  return (
    element && {
      ...spelled,
      element,
      block: { rows: spelled.block[0] ?? Infinity, columns: spelled.block[1] ?? Infinity },
    }
  );
}

export const headerSchema = z.object({ version: z.int(), weights: z.array(z.unknown()) });

export type WeightDescription = z.infer<typeof weightSchema>;

export const packedBytes = (shape: Shape, bits: number): number => Math.ceil((area(shape) * bits) / 8);

export const codeBytes = ({ region, format }: PartOutline): number =>
  format.record ? countBits(format, region) / 8 : packedBytes(region, format.element.bits);

export const partEntryName = (
  weight: string,
  part: number,
  field: 'scales' | 'zeros' | 'offsets' | 'global_scale',
): string => `${weight}.part${part}.${field}`;

/**
 * The codes take the weight's own name, as a flat array. A runtime that does not know this layout
 * then stops at the wrong shape, where under another name it would invent the missing weight.
 */
export function packedEntries({ name, parts, input }: Outline): EntrySpec[] {
  const codes = specify(name, 'U8', [sumBytes(parts.map((part) => ({ bytes: codeBytes(part) })))]);
  const scalings = parts.flatMap(({ region, format }, part) => {
    if (format.record) return [];
    const grid = inBlocks(region, format.block);
    return [
      specify(partEntryName(name, part, 'scales'), SCALE_DTYPES[format.scale].stored, [
        grid.rows,
        grid.columns,
      ]),
      ...(hasZeroPoints(format)
        ? [specify(partEntryName(name, part, 'zeros'), 'U8', [packedBytes(grid, format.element.bits)])]
        : []),
      ...(format.offset
        ? [
            specify(partEntryName(name, part, 'offsets'), SCALE_DTYPES[format.offset].stored, [
              grid.rows,
              grid.columns,
            ]),
          ]
        : []),
      ...(hasGlobalScale(format) ? [specify(partEntryName(name, part, 'global_scale'), 'F32', [1])] : []),
    ];
  });
  return [
    codes,
    ...scalings,
    ...fixedFields(input).map((field) => specify(`${name}.input.${field}`, 'F32', [1])),
  ];
}

/** What calibration fixes of an input's rounding. */
export function fixedFields(input: Outline['input']): ('scale' | 'zero' | 'globalScale')[] {
  if (!input) return [];
  const fields = [
    ['scale', input.isStatic],
    ['zero', input.isStatic && hasZeroPoints(input.format)],
    ['globalScale', hasGlobalScale(input.format)],
  ] as const;
  return fields.filter(([, isFixed]) => isFixed).map(([field]) => field);
}

/** Our own layout, which holds any format. `docs/packed-layout.md` specifies it. */

import * as z from 'zod/mini';

import { ROTATIONS } from '../../../formats/basis';
import { codeIndex, elementNamed } from '../../../formats/elements';
import {
  codedBytes,
  countBits,
  FAMILIES,
  type Format,
  hasGlobalScale,
  hasTable,
  hasZeroPoints,
  SCALINGS,
} from '../../../formats/format';
import { GGML_TYPES, ggmlFormat, type GgmlName, ggmlNameOf } from '../../../formats/ggml';
import type { PartOutline } from '../../../formats/quantized';
import { factorsOf, RESIDUALS } from '../../../formats/residual';
import { MX_RULES, type MxRule, SCALE_TYPES, type ScaleName } from '../../../formats/scales';
import { ALONG, outliersOf, partsOf } from '../../../formats/split';
import { area, inBlocks, type Shape } from '../../../protocol/geometry';
import { type Outline, sumBytes } from '../../checkpoint';
import { SCALE_DTYPES } from '../../containers/dtypes';
import { type EntrySpec, specify } from '../../containers/entry';
import { orderBytes } from './order';
import { holdsStep, keyStep, stepEntry } from './steps';

export const METADATA_KEY = 'quantlens';
export const PACKED_VERSION = 1;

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
    family: z.optional(z.enum(FAMILIES)),
    nu: z.optional(z.number()),
    zero: z.optional(z.literal('yes')),
    rate: z.optional(z.number().check(z.gte(1), z.lte(16))),
    outliers: z.optional(z.number().check(z.gte(0), z.lte(1))),
  }),
  z.strictObject({ ggml: z.enum(Object.keys(GGML_TYPES) as GgmlName[]) }),
]);

const bandsSchema = z.array(z.strictObject({ format: formatSchema, count: length }));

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
  fitted: z.optional(
    z.array(
      z.union([
        z.strictObject({ kind: z.enum(['scaling', 'permutation']), entry: z.string() }),
        z.strictObject({ kind: z.literal('matrix'), size: length, count: length, entry: z.string() }),
      ]),
    ),
  ),
  reorders: z.optional(z.enum(ALONG)),
  cache: z.optional(bandsSchema),
  residual: z.optional(z.strictObject({ kind: z.enum(RESIDUALS), rank: length, format: formatSchema })),
  input: z.optional(
    z.strictObject({ format: formatSchema, isStatic: z.boolean(), bands: z.optional(bandsSchema) }),
  ),
});

export function spellFormat(format: Format): z.infer<typeof formatSchema> {
  const { element, block, scaling, scale, rule, offset, family, nu, zero, rate, outliers } = format;
  // A codebook is stored, so that reading it needs no formula.
  const { name } = hasTable(format) ? codeIndex(element.bits) : element;
  const side = (length: number): number | null => (length === Infinity ? null : length);
  const ggml = ggmlNameOf(format);
  return ggml
    ? { ggml }
    : {
        element: name,
        block: [side(block.rows), side(block.columns)],
        scaling,
        scale,
        rule,
        offset,
        family,
        nu,
        zero,
        rate,
        outliers,
      };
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

const packedBytes = (shape: Shape, bits: number): number => Math.ceil((area(shape) * bits) / 8);

export const codeBytes = ({ region, format }: PartOutline): number =>
  format.record
    ? countBits(format, region) / 8
    : format.rate
      ? codedBytes(format.rate, region)
      : packedBytes(region, format.element.bits);

export const partEntryName = (
  weight: string,
  part: number,
  field: 'scales' | 'zeros' | 'offsets' | 'global_scale' | 'table',
): string => `${weight}.part${part}.${field}`;

/**
 * The codes take the weight's own name, as a flat array. A runtime that does not know this layout
 * then stops at the wrong shape, where under another name it would invent the missing weight.
 */
export function packedEntries(outline: Outline): EntrySpec[] {
  const { name, shape, parts, input, reorders, fitted = [], cache } = outline;
  const outliers = outliersOf(shape, parts);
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
      ...(hasTable(format)
        ? [specify(partEntryName(name, part, 'table'), 'F32', [2 ** format.element.bits])]
        : []),
      ...(format.family === 'colmeans'
        ? [specify(partEntryName(name, part, 'table'), 'F16', [region.columns, 2 ** format.element.bits])]
        : []),
    ];
  });
  return [
    codes,
    ...scalings,
    ...fixedFields(input).map((field) => specify(`${name}.input.${field}`, 'F32', [1])),
    ...(input && hasBlockScales(input)
      ? [specify(`${name}.input.scales`, 'F32', [shape.columns / input.format.block.columns])]
      : []),
    ...(reorders ? [specify(`${name}.order`, 'U8', [orderBytes(countOrdered(outline))])] : []),
    ...(outliers.count > 0
      ? [
          specify(`${name}.outliers.places`, 'U32', [outliers.count]),
          specify(`${name}.outliers.values`, SCALE_DTYPES[outliers.type].stored, [outliers.count]),
        ]
      : []),
    ...fitted.filter((step) => holdsStep(outline, step)).map((step) => stepEntry(step, shape.columns)),
    ...(cache ? [stepEntry(keyStep(name, cache), 0)] : []),
    ...residualOutlines(outline).flatMap(packedEntries),
  ];
}

export function countOrdered({ shape, parts: [part], reorders = 'rows' }: Outline): number {
  return reorders === 'tiles' ? area(inBlocks(shape, part?.format.block ?? shape)) : shape[reorders];
}

/** Each factor is stored as a weight of its own would be. */
export function residualOutlines({ name, shape, residual }: Outline): Outline[] {
  return (residual ? factorsOf(residual, shape) : []).map((factor, index) => ({
    name: `${name}.residual${index}`,
    shape: factor.shape,
    parts: partsOf(factor.shape, factor.format),
  }));
}

/** What calibration fixes of an input's rounding. */
export function fixedFields(input: Outline['input']): ('scale' | 'zero' | 'globalScale')[] {
  if (!input) return [];
  const fields = [
    ['scale', input.isStatic && !hasBlockScales(input)],
    ['zero', input.isStatic && hasZeroPoints(input.format)],
    ['globalScale', hasGlobalScale(input.format)],
  ] as const;
  return fields.filter(([, isFixed]) => isFixed).map(([field]) => field);
}

const hasBlockScales = ({ format, isStatic }: NonNullable<Outline['input']>): boolean =>
  isStatic && format.block.columns < Infinity;

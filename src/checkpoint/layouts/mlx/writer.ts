/** Writes MLX's layout. An outline's name is the one that mlx-lm gives the weight, or its stack. */

import { greatest, rollups } from 'd3-array';

import type { Format } from '../../../formats/format';
import type { Part, PartOutline } from '../../../formats/quantized';
import { scoped } from '../../../tensor/scope';
import type { Outline } from '../../checkpoint';
import type { LayoutWriter } from '../layout';
import { writeScales } from '../scales';
import { rowPacking } from '../words';
import { isAffine, mlxEntries, modeOf } from './modes';

function solePart<Own extends PartOutline>({ parts }: { parts: readonly Own[] }): Own {
  const [part] = parts;
  if (!part || parts.length > 1) throw new Error('MLX holds one format for a weight.');
  return part;
}

const formatOf = (outline: Outline): Format => solePart(outline).format;

const moduleOf = ({ name }: Outline): string => name.replace(/\.weight$/, '');

/** A symmetric code is stored plus 2^(bits - 1). That power of two times a scale is exact in the scale's type. */
function writeOffsets(part: Part): Uint8Array {
  const { scales, offsets, format } = part;
  return scoped(() =>
    writeScales({ ...part, scales: offsets ?? scales.multiply(-(2 ** (format.element.bits - 1))) }),
  );
}

export const mlxWriter: LayoutWriter = {
  name: 'mlx',

  entries: (outline) =>
    mlxEntries(moduleOf(outline), [outline.shape.rows, outline.shape.columns], formatOf(outline)),

  serialize(weight) {
    const part = solePart(weight);
    return [
      part.codes.pack(rowPacking(weight.shape.columns, part.format.element.bits)),
      writeScales(part),
      ...(isAffine(part.format) ? [writeOffsets(part)] : []),
    ];
  },

  metadata: () => ({ format: 'mlx' }),

  /** The commonest mode, and then each module that has another. */
  quantizationConfig(outlines) {
    const modes = [...new Map(outlines.map((outline) => [moduleOf(outline), modeOf(formatOf(outline))]))];
    const byMode = rollups(
      modes,
      (own) => own,
      ([, mode]) => JSON.stringify(mode),
    );
    const [, usual = []] = greatest(byMode, ([, own]) => own.length) ?? [];
    const ofUsual = new Set(usual);
    return { ...usual[0]?.[1], ...Object.fromEntries(modes.filter((own) => !ofUsual.has(own))) };
  },
};

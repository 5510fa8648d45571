import type { Part } from '../../../formats/quantized';
import { scoped } from '../../../tensor/scope';
import type { Outline } from '../../checkpoint';
import type { LayoutWriter } from '../layout';
import { writeGlobalScale, writeScales } from '../scales';
import { METADATA_KEY, packedEntries, VERSION, type WeightDescription } from './schema';

export const packedWriter: LayoutWriter = {
  name: 'quantlens',
  runtimes: 'Quantlens only; dequantize it for other runtimes',
  entries: packedEntries,
  serialize: ({ parts }) => [
    Buffer.concat(parts.map(({ codes, format }) => codes.pack({ bits: format.element.bits }))),
    ...parts.flatMap((part) => [writeScales(part), ...writeZeros(part), ...writeGlobalScale(part)]),
  ],
  metadata: (outlines) => ({
    [METADATA_KEY]: JSON.stringify({ version: VERSION, weights: outlines.map(describe) }),
  }),
  quantizationConfig: () => ({ quant_method: 'quantlens', version: VERSION }),
};

function writeZeros({ zeros, format: { element } }: Part): Uint8Array[] {
  return zeros ? [scoped(() => zeros.encode(element.grid).pack({ bits: element.bits }))] : [];
}

function describe({ name, shape, parts }: Outline): WeightDescription {
  const side = (length: number): number | null => (length === Infinity ? null : length);
  return {
    name,
    shape: [shape.rows, shape.columns],
    parts: parts.map(({ region, format: { element, block, scaling, scale, rule } }) => ({
      origin: [region.row, region.column],
      shape: [region.rows, region.columns],
      element: element.name,
      block: [side(block.rows), side(block.columns)],
      scaling,
      scale,
      rule,
    })),
  };
}

/** Between the records of a GGUF type and the one representation. Call these within a scope. */

import { blockOf } from '../../../formats/catalogue';
import { e8m0, type Element, float } from '../../../formats/elements';
import { GGML_TYPES, ggmlFormat, type GgmlName, isWritable } from '../../../formats/ggml';
import type { Nest, Part } from '../../../formats/quantized';
import { SCALE_TYPES } from '../../../formats/scales';
import { area, type Region } from '../../../protocol/geometry';
import { bits, Fields } from '../../../tensor/fields';
import { Tensor } from '../../../tensor/tensor';
import { findPoints } from './points';
import { type BitLayout, RECORDS } from './records';

const compiled = new Map<BitLayout, Map<GgmlName, Fields>>();

function fieldsOf(type: GgmlName, place: BitLayout, count: number): Fields {
  const byType = compiled.get(place) ?? new Map<GgmlName, Fields>();
  const fields = byType.get(type) ?? new Fields(GGML_TYPES[type].bytes, count, place);
  compiled.set(place, byType.set(type, fields));
  return fields;
}

export function decodeRecords(type: GgmlName, bytes: Uint8Array, region: Region): Part {
  const [format, layout, { weights }] = [ggmlFormat(type), RECORDS[type], GGML_TYPES[type]];
  const blocks = weights / format.block.columns;
  const read = (place: BitLayout, count: number): Tensor =>
    fieldsOf(type, place, count).read(bytes, region.rows);
  const floats = (place: BitLayout | number, count: number): Tensor => {
    if (typeof place !== 'number')
      return read(place, count).decode((SCALE_TYPES[format.scale].element?.() ?? float(5, 10)).values);
    const words = new Fields(GGML_TYPES[type].bytes, 2, (i) => [bits(place + 2 * i, 0, 16)])
      .read(bytes, region.rows)
      .pack({ bits: 16 });
    return Tensor.fromBytes(words, 'F32', { rows: region.rows, columns: region.columns / weights });
  };
  const codes = Array.isArray(layout.codes)
    ? layout.codes
        .map(({ place, table }) => read(place, weights).decode(table()))
        .reduce((a, b) => a.multiply(b))
        .encode(format.element.grid)
    : read(layout.codes, weights);
  const part = { region, format, codes };
  if (!layout.nested || !format.nested)
    return {
      ...part,
      scales: floats(layout.scale, blocks),
      offsets: layout.offset && floats(layout.offset, 1),
    };

  const scales = { codes: read(layout.nested.scales, blocks), factors: floats(layout.scale, 1) };
  // What is stored is how far below zero a block starts.
  const offsets = layout.nested.offsets &&
    layout.offset && {
      codes: read(layout.nested.offsets, blocks),
      factors: floats(layout.offset, 1).multiply(-1),
    };
  const expand = ({ codes, factors }: Nest, { values }: Element): Tensor =>
    codes.decode(values, { scales: factors, block: blockOf(blocks) });
  return {
    ...part,
    scales: expand(scales, format.nested.scales),
    offsets: offsets && format.nested.offsets && expand(offsets, format.nested.offsets),
    nested: { scales, offsets },
  };
}

export function encodeRecords(
  type: GgmlName,
  { region, format, codes, scales, offsets, nested }: Part,
): Uint8Array {
  const [layout, { weights, bytes: recordBytes }] = [RECORDS[type], GGML_TYPES[type]];
  const toCodes = (values?: Tensor): Tensor | undefined =>
    values &&
    (format.scale === 'f16'
      ? Tensor.unpack(values.toBytes('F16'), { bits: 16 }, values.shape)
      : values.encode((format.scale === 'e8m0' ? e8m0() : float(4, 3)).grid));
  if (typeof layout.scale === 'number' || !isWritable(type))
    throw new Error(`There is no encoder for ${type}.`);
  const bytes = new Uint8Array((area(region) / weights) * recordBytes);
  const write = (place: BitLayout | undefined, own: Tensor | undefined): void => {
    if (place && own) fieldsOf(type, place, (own.shape.columns * weights) / region.columns).write(own, bytes);
  };
  if (!Array.isArray(layout.codes)) write(layout.codes, codes);
  const points = format.lattice && findPoints(format.lattice, codes, format.element.values);
  write(layout.points?.indices, points?.indices);
  write(layout.points?.signs, points?.signs);
  write(layout.scale, toCodes(nested?.scales.factors ?? scales));
  write(layout.offset, toCodes(nested?.offsets?.factors.multiply(-1) ?? offsets));
  write(layout.nested?.scales, nested?.scales.codes);
  write(layout.nested?.offsets, nested?.offsets?.codes);
  return bytes;
}

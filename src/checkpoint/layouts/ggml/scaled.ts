/** llama.cpp multiplies the products of `x.weight`, whatever its type, by a tensor `x.scale` beside it. */

import type { Part } from '../../../formats/quantized';
import { product, type Span } from '../../../protocol/geometry';
import { allRows, type Matrix, readAll } from '../../../tensor/matrix';
import { scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';
import type { Weight } from '../../checkpoint';
import { DTYPES } from '../../containers/dtypes';
import { type Entry, entryValues } from '../../containers/entry';
import type { Store } from '../layout';

/** The entry, with its scale if it has one: a single number, or one for each matrix of a stack of experts. */
export function withScale(entry: Entry, { entries, containers }: Store): Entry {
  const scale = entries.get(entry.name.replace(/\.weight$/, '.scale'));
  const dimensions = entry.ggml?.dimensions ?? entry.dimensions;
  if (!scale || scale === entry || !DTYPES[scale.dtype].isFloat || dimensions.length < 2) return entry;
  if (entry.unknownType !== undefined) return entry;
  // Gemma 4 keeps two parameters of its router under such names: a gain for each input, which the count
  // rules out, and one for each expert. Only for NVFP4 does the converter merge the latter with a scale.
  const isRouterGain =
    containers[0]?.values?.get('general.architecture')?.decode() === 'gemma4' &&
    scale.name.endsWith('.ffn_down_exps.scale') &&
    entry.ggml?.type !== 'nvfp4';
  const count = product(dimensions.slice(0, -2));
  return product(scale.dimensions) === count && !isRouterGain
    ? { ...entry, scale: { ...scale, dimensions: [count] } }
    : entry;
}

/** `stored` is what `entry` holds without its scale. */
export function applyScale(stored: Weight, entry: Entry, scale: Entry): Weight {
  const { shape } = stored;
  const readFactors = async (): Promise<Float32Array> => {
    using factors = await readAll(entryValues(scale));
    return factors.toArray();
  };
  /** [rows, 1]. Call it within a scope. */
  const byRow = (factors: Float32Array, { start, end }: Span): Tensor => {
    const height = shape.rows / factors.length;
    const rows = new Float32Array(end - start);
    factors.forEach((factor, matrix) =>
      rows.fill(factor, Math.max(0, matrix * height - start), Math.max(0, (matrix + 1) * height - start)),
    );
    return Tensor.column(rows);
  };
  const scaled = (values: Matrix): Matrix => ({
    shape,
    async read(rows) {
      const factors = await readFactors();
      using band = await values.read(rows);
      return scoped(() => band.multiply(byRow(factors, rows)));
    },
  });
  const entries = [entry, scale];
  if (stored.kind === 'dense') return { ...stored, entries, values: scaled(stored.values) };

  // A global scale leaves the stored scales as they are, but it is one number, and does not reach offsets.
  const scalePart = (part: Part, factors: Float32Array): Part => {
    const [factor] = factors;
    if (factor && factors.length === 1 && !part.offsets) return { ...part, globalScale: 1 / factor };
    const column = byRow(factors, allRows(shape));
    return {
      ...part,
      scales: part.scales.multiply(column),
      offsets: part.offsets?.multiply(column),
      nested: undefined,
    };
  };
  return {
    ...stored,
    entries,
    values: stored.values && scaled(stored.values),
    async load() {
      const factors = await readFactors();
      using plain = await stored.load();
      return scoped(() => plain.share(plain.parts.map((part) => scalePart(part, factors))));
    },
  };
}

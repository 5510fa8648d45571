/** The one representation: every reader and method produces it, every view and writer consumes it. */

import { overlap, type Region, rowsOf, type Shape, type Span } from '../protocol/geometry';
import { ascending, gatherRows, indices, matmul, pick, stackRows } from '../tensor/algebra';
import { allRows, computed, type Matrix } from '../tensor/matrix';
import { owning } from '../tensor/scope';
import { overwrite, type Sparse } from '../tensor/sparse';
import { type Scaling, Tensor } from '../tensor/tensor';
import { type Basis, type BlockRotation, fromBasis } from './basis';
import type { Format } from './format';
import type { Band } from './split';
import { arrangeTiles, type TileOrder, undone } from './tiles';

/** weight = (element - zero) * scale / globalScale + offset */
export interface Scales {
  /** One per block, exactly as stored. */
  scales: Tensor;
  zeros?: Tensor;
  offsets?: Tensor;
  globalScale?: number;
  /** For a format with a codebook per column: a row for each, in place of the element's values. */
  tables?: Tensor;
  /** What the scales and offsets of a nested format are the products of. */
  nested?: { scales: Nest; offsets?: Nest };
}

/** A code per block, and a factor per record. */
export interface Nest {
  codes: Tensor;
  factors: Tensor;
}

/** How a runtime rounds a weight's input. What calibration has not fixed, it takes from each input. */
export interface InputRounding {
  format: Format;
  /** For a format with one block. */
  scale?: number;
  zero?: number;
  globalScale?: number;
  /** For a format with several: one for each block, of the inputs in the order that the weight is stored in. */
  scales?: Float32Array;
  /** In place of the format. They repeat along the input. */
  bands?: Band[];
}

/** What happens to a weight's input before the product. */
export interface InputTransform {
  basis?: Basis;
  input?: InputRounding;
  /** For the first projection of an attention: the bands of each cached head, the basis of its keys, or fixed scales. */
  cache?: { bands?: Band[]; keys?: BlockRotation; scales?: CacheScales };
}

/** Fixed by calibration: one number for all heads, or one for each. */
export type CacheScales = Record<'keys' | 'values', Float32Array>;

/** Which rectangle of a weight has which format. A file's header tells this much. */
export interface PartOutline {
  region: Region;
  format: Format;
}

export interface Part extends PartOutline, Scales {
  codes: Tensor;
}

/** Some rows of one part, ready for the kernels. */
export interface PartBand {
  part: Part;
  /** Where the band lies in the weight. */
  region: Region;
  codes: Tensor;
  scaling: Scaling;
}

export interface Extras {
  /** Stored row i is the weight's `rowOrder[i]`. */
  rowOrder?: Uint32Array;
  tiles?: TileOrder;
  /** Added to the parts: a slab alone, or the two factors of a pair. */
  residual?: QuantizedWeight[];
  /** These take the place of what the parts hold. Their places are those of the stored matrix. */
  outliers?: Sparse;
}

export class QuantizedWeight implements Disposable {
  /** The parts cover the shape once, and the weight owns their tensors. */
  constructor(
    readonly shape: Shape,
    readonly parts: readonly Part[],
    readonly inputTransform: InputTransform = {},
    readonly extras: Extras = {},
  ) {}

  get basis(): Basis {
    return this.inputTransform.basis ?? [];
  }

  [Symbol.dispose](): void {
    owning([...this.parts, ...(this.extras.residual ?? [])])[Symbol.dispose]();
  }

  /** Another owner of the same numbers, or of other parts. */
  share(parts = this.parts): QuantizedWeight {
    const residual = this.extras.residual?.map((factor) => factor.share());
    return new QuantizedWeight(this.shape, parts.map(sharePart), this.inputTransform, {
      ...this.extras,
      residual,
    });
  }

  /** The weights that the stored ones amount to, for inputs as they come. */
  values(): Matrix {
    return computed(this.shape, (rows) => fromBasis(this.decode(rows), this.basis));
  }

  /** Some rows, with columns as they are stored. Call it within a scope. */
  decode(rows: Span): Tensor {
    const [main, residual] = [
      this.draw(rows, decodeBand, this.extras.outliers?.values),
      this.decodeResidual(rows),
    ];
    return residual ? main.add(residual) : main;
  }

  /** The share of its residual in that. */
  decodeResidual(rows: Span): Tensor | undefined {
    const [tall, wide] = this.extras.residual ?? [];
    if (!tall) return undefined;
    if (wide) return matmul(tall.decode(rows), wide.decode(allRows(wide.shape)));
    const padded = Tensor.zeros({ ...this.shape, rows: rows.end - rows.start });
    padded.paste(tall.decode(rows), { row: 0, column: 0 });
    return padded;
  }

  /** A matrix in its basis, laid out as its parts are, with zeros where they hold nothing. Call it within a scope. */
  arrange(x: Tensor): Tensor {
    const { rowOrder, tiles, outliers } = this.extras;
    const moved = tiles ? arrangeTiles(x, tiles) : rowOrder ? gatherRows(x, rowOrder) : x;
    return outliers ? overwrite(moved, { ...outliers, values: outliers.values.map(() => 0) }) : moved;
  }

  /** A matrix in which each part's share is what `draw` makes of it. Columns that were only reordered are put back. */
  map(draw: (band: PartBand) => Tensor, atOutliers?: Float32Array): Matrix {
    const reorderings = this.basis.filter(({ kind }) => kind === 'permutation');
    return computed(this.shape, (rows) => fromBasis(this.draw(rows, draw, atOutliers), reorderings));
  }

  /** The same for any drawing. */
  draw(rows: Span, draw: (band: PartBand) => Tensor, atOutliers?: Float32Array): Tensor {
    const { rowOrder, tiles, outliers } = this.extras;
    const stored = (span: Span): Tensor => {
      const drawn = this.drawParts(span, draw);
      return outliers && atOutliers
        ? overwrite(drawn, { ...outliers, values: atOutliers }, span.start * this.shape.columns)
        : drawn;
    };
    if (tiles) return arrangeTiles(stored(allRows(this.shape)), undone(tiles), rows);
    if (!rowOrder) return stored(rows);
    // A band keeps its rows in order, so those that are wanted lie in one run in each.
    const wanted = indices(rowOrder.length).filter(
      (place) => (rowOrder[place] ?? -1) >= rows.start && (rowOrder[place] ?? 0) < rows.end,
    );
    const runs: Span[] = [];
    for (const place of wanted)
      runs.push({
        start: (runs.at(-1)?.end === place ? runs.pop()?.start : undefined) ?? place,
        end: place + 1,
      });
    return gatherRows(stackRows(runs.map(stored)), ascending(wanted.map((place) => rowOrder[place] ?? 0)));
  }

  private drawParts({ start, end }: Span, draw: (band: PartBand) => Tensor): Tensor {
    const wanted = { row: start, column: 0, rows: end - start, columns: this.shape.columns };
    const bands = this.parts.flatMap((part) => {
      const region = overlap(part.region, wanted);
      return region ? [bandOf(part, region)] : [];
    });
    if (bands[0] && bands.length === 1) return draw(bands[0]);
    const joined = Tensor.zeros(wanted);
    for (const band of bands)
      joined.paste(draw(band), { row: band.region.row - start, column: band.region.column });
    return joined;
  }
}

/** Call it within a scope. */
export function decodeBand({ part: { format, tables }, codes, scaling }: PartBand): Tensor {
  const { values } = format.element;
  return tables ? pick(tables, codes.decode(values).transpose()).transpose() : codes.decode(values, scaling);
}

/** The scaling of some rows of a part, with the global scale divided out. Call it within a scope. */
export function scalingOf(
  { block }: Format,
  { scales, zeros, offsets, globalScale }: Scales,
  rows: Span,
): Scaling {
  const blockRows = {
    start: Math.floor(rows.start / block.rows),
    end: Math.floor((rows.end - 1) / block.rows) + 1,
  };
  const stored = scales.sliceRows(blockRows);
  return {
    block,
    firstRow: rows.start % block.rows,
    scales: globalScale === undefined ? stored : stored.divide(globalScale),
    zeros: zeros?.sliceRows(blockRows),
    offsets: offsets?.sliceRows(blockRows),
  };
}

/** The same part, with what `change` makes of each of its tensors. */
export function mapPart(
  { codes, scales, zeros, offsets, tables, nested, ...part }: Part,
  change: (tensor: Tensor) => Tensor,
): Part {
  const mapNest = (nest: Nest): Nest => ({ codes: change(nest.codes), factors: change(nest.factors) });
  return {
    ...part,
    codes: change(codes),
    scales: change(scales),
    zeros: zeros && change(zeros),
    offsets: offsets && change(offsets),
    tables: tables && change(tables),
    nested: nested && { scales: mapNest(nested.scales), offsets: nested.offsets && mapNest(nested.offsets) },
  };
}

/** In the order that `mapPart` takes them. */
export function tensorsOf(part: Part): Tensor[] {
  const tensors: Tensor[] = [];
  mapPart(part, (tensor) => {
    tensors.push(tensor);
    return tensor;
  });
  return tensors;
}

const sharePart = (part: Part): Part => mapPart(part, (tensor) => tensor.share());

function bandOf(part: Part, region: Region): PartBand {
  const rows = rowsOf({ ...region, row: region.row - part.region.row });
  return { part, region, codes: part.codes.sliceRows(rows), scaling: scalingOf(part.format, part, rows) };
}

/** An offset as the real zero point that it amounts to. Call it within a scope. */
export const zeroPointsOf = ({ scales, zeros, offsets }: Scaling): Tensor | undefined =>
  zeros ?? offsets?.divide(scales).multiply(-1).finiteOr(0);

/** The one representation: every reader and method produces it, every view and writer consumes it. */

import { overlap, type Region, rowsOf, type Shape, type Span } from '../protocol/geometry';
import { computed, type Matrix } from '../tensor/matrix';
import { type Scaling, Tensor } from '../tensor/tensor';
import type { Format } from './format';

/** weight = (element - zero) * scale / globalScale */
export interface Scales {
  /** One per block, exactly as stored. */
  scales: Tensor;
  zeros?: Tensor;
  globalScale?: number;
}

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

export class QuantizedWeight implements Disposable {
  /** The parts cover the shape once, and the weight owns their tensors. */
  constructor(
    readonly shape: Shape,
    readonly parts: readonly Part[],
  ) {}

  [Symbol.dispose](): void {
    for (const { codes, scales, zeros } of this.parts) {
      for (const tensor of [codes, scales, zeros]) tensor?.[Symbol.dispose]();
    }
  }

  /** The weights that a runtime would compute with. */
  values(): Matrix {
    return this.map(({ part, codes, scaling }) => codes.decode(part.format.element.values, scaling));
  }

  /** A matrix of the weight's shape, in which each part's share is what `draw` makes of it. */
  map(draw: (band: PartBand) => Tensor): Matrix {
    return computed(this.shape, (rows) => this.draw(rows, draw));
  }

  /** Some rows of `map`. Call it within a scope. */
  draw({ start, end }: Span, draw: (band: PartBand) => Tensor): Tensor {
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

/** The scaling of some rows of a part, with the global scale divided out. Call it within a scope. */
export function scalingOf({ block }: Format, { scales, zeros, globalScale }: Scales, rows: Span): Scaling {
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
  };
}

function bandOf(part: Part, region: Region): PartBand {
  const rows = rowsOf({ ...region, row: region.row - part.region.row });
  return { part, region, codes: part.codes.sliceRows(rows), scaling: scalingOf(part.format, part, rows) };
}

/** A few elements of a matrix. */

import { area } from '../protocol/geometry';
import { addon } from './addon';
import type { Tensor } from './tensor';

export interface Sparse {
  /** Ascending, counted row by row. */
  places: Uint32Array;
  values: Float32Array;
}

export const largestPlaces = (x: Tensor, count: number): Uint32Array =>
  Uint32Array.from(addon().largest(x.handle, count));

export const valuesAt = (x: Tensor, places: Uint32Array): Float32Array =>
  Float32Array.from(addon().valuesAt(x.handle, places));

/** `x` may be a band of the matrix, which starts at the place `first`. */
export function overwrite(x: Tensor, { places, values }: Sparse, first = 0): Tensor {
  const isInside = (_: number, index: number): boolean =>
    (places[index] ?? -1) >= first && (places[index] ?? 0) < first + area(x.shape);
  return x.derive(
    addon().withValuesAt(
      x.handle,
      places.filter(isInside).map((place) => place - first),
      values.filter(isInside),
    ),
  );
}

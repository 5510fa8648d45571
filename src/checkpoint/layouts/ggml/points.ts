/** Between the levels of weights and the indices and signs that a lattice type stores. Call these within a scope. */

import { range } from 'd3-array';

import { type LatticeName, latticeNamed } from '../../../formats/lattices';
import { Tensor } from '../../../tensor/tensor';

/** Weights whose signs are stored together. */
const SIGN_GROUP = 8;

interface Finder {
  /** The digit of each level, by its code. */
  digits: Map<number, number>;
  /** The index of a point, by its digits read as one number. */
  indexOf: Uint16Array;
}

const finders = new Map<LatticeName, Finder>();
const NO_POINT = 0xffff;

function finderFor(name: LatticeName): Finder {
  const { points, dimensions } = latticeNamed(name);
  const levels = [...new Set(points)];
  const digits = new Map(levels.map((level, digit) => [level, digit]));
  const indexOf = new Uint16Array(levels.length ** dimensions).fill(NO_POINT);
  for (const index of range(points.length / dimensions)) {
    const point = points.subarray(index * dimensions, (index + 1) * dimensions);
    indexOf[point.reduceRight((key, level) => key * levels.length + levels.indexOf(level), 0)] = index;
  }
  return { digits, indexOf };
}

/** The sum of each run of `length` columns, as digits of a number in this base, the first lowest. */
function asNumbers(digits: Tensor, length: number, base: number): Float32Array {
  const powers = Tensor.of(range(length).map((place) => base ** place));
  return digits.reshape(length).multiply(powers).pool({ rows: 1, columns: length }, 'sum').toArray();
}

function asCodes(numbers: Uint16Array, rows: number): Tensor {
  return Tensor.unpack(
    new Uint8Array(numbers.buffer),
    { bits: 16 },
    { rows, columns: numbers.length / rows },
  );
}

/** `values` is the element's. The signs of a group are the bits of one code. */
export function findPoints(
  name: LatticeName,
  codes: Tensor,
  values: Float32Array,
): { indices: Tensor; signs: Tensor } {
  const { dimensions, signs } = latticeNamed(name);
  const finder = finders.get(name) ?? finderFor(name);
  finders.set(name, finder);
  const digitOf = values.map(
    (level) => finder.digits.get(signs === 'fixed' ? level : Math.abs(level)) ?? NaN,
  );
  const keys = asNumbers(codes.decode(digitOf), dimensions, finder.digits.size);
  const indices = new Uint16Array(keys.length);
  // A model has a billion points, so this is a plain loop.
  for (let point = 0; point < keys.length; point++)
    indices[point] = finder.indexOf[keys[point] ?? NaN] ?? NO_POINT;
  if (indices.includes(NO_POINT)) throw new Error(`These codes are no points of ${name}.`);
  const minuses = asNumbers(codes.decode(values.map((level) => Number(level < 0))), SIGN_GROUP, 2);
  const { rows } = codes.shape;
  return { indices: asCodes(indices, rows), signs: asCodes(new Uint16Array(minuses), rows) };
}

/** The lattices of GGUF's IQ1 to IQ3 types. Several weights are stored as the index of one point. */

import type { Lattice } from '../tensor/fitting';
import GRIDS from './lattices.json';

type GridName = keyof typeof GRIDS;

/** IQ1 moves all the levels of a point up or down by this. */
const IQ1_SHIFT = 0.125;

/** [points, dimensions]. They are part of ggml's format, and are kept as digits, each naming one of the levels. */
function pointsOf(name: GridName): Float32Array {
  const { levels, digits } = GRIDS[name];
  return Float32Array.from(digits, (digit) => levels[Number(digit)] ?? NaN);
}

/** IQ1's points moved up, and then all of them moved down. */
const shiftedPoints = (): Float32Array =>
  Float32Array.from(
    [IQ1_SHIFT, -IQ1_SHIFT].flatMap((shift) => [...pointsOf('iq1').map((level) => level + shift)]),
  );

const unsigned = (name: GridName, dimensions: number, signs: Lattice['signs']) => (): Lattice => ({
  points: pointsOf(name),
  sets: 1,
  dimensions,
  signs,
  levels: GRIDS[name].levels,
  unit: 1,
});

const shifted = (sets: number) => (): Lattice => ({
  points: shiftedPoints(),
  sets,
  dimensions: 8,
  signs: 'fixed',
  levels: GRIDS.iq1.levels,
  unit: IQ1_SHIFT,
});

const LATTICES = {
  // A block of IQ1_S moves all its points the same way. In IQ1_M each point has its own way.
  iq1_s: shifted(2),
  iq1_m: shifted(1),
  iq2_xxs: unsigned('iq2_xxs', 8, 'even'),
  iq2_xs: unsigned('iq2_xs', 8, 'even'),
  iq2_s: unsigned('iq2_s', 8, 'free'),
  iq3_xxs: unsigned('iq3_xxs', 4, 'even'),
  iq3_s: unsigned('iq3_s', 4, 'free'),
};

export type LatticeName = keyof typeof LATTICES;

const made = new Map<LatticeName, Lattice>();

export function latticeNamed(name: LatticeName): Lattice {
  const lattice = made.get(name) ?? LATTICES[name]();
  made.set(name, lattice);
  return lattice;
}

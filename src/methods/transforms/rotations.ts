/** Rotations of a layer's inputs, which spread their outliers. A runtime applies them before each product. */

import type { Format } from '../../formats/format';
import { paleyFactor } from '../../formats/hadamard';
import { declare, option, type Transform } from '../stages';

const USUAL_SIZE = 32;

const sizeOption = (): ReturnType<typeof option.count> =>
  option.count(
    0,
    0,
    4096,
    "How many inputs turn together; 0 is the format's block. It is halved until it divides the width",
  );

export function sizeFor(asked: number, width: number, { block }: Format): number {
  let size = 2 ** Math.floor(Math.log2(asked || (block.columns < Infinity ? block.columns : USUAL_SIZE)));
  while (width % size !== 0) size /= 2;
  return size;
}

const blockwise =
  (kind: 'hadamard' | 'dct') =>
  ({ size: asked }: { size: number }): Transform => {
    const fits = (width: number): boolean =>
      asked > 0 && width % asked === 0 && (kind === 'dct' || !!paleyFactor(asked));
    return {
      cost: { passes: 0.3 },
      declines: ({ width }) =>
        asked > 0 && !fits(width)
          ? `no rotation of ${asked} fits its width of ${width}, so it gets the largest power of two under that which does`
          : undefined,
      rotate(width, format) {
        const size = fits(width) ? asked : sizeFor(asked, width, format);
        return size > 1 ? { kind, size } : undefined;
      },
    };
  };

export const hadamard = declare(
  'hadamard',
  'A Hadamard matrix on each run of inputs.',
  { size: sizeOption() },
  blockwise('hadamard'),
);

export const dct = declare(
  'dct',
  'A discrete cosine transform on each run of inputs.',
  { size: sizeOption() },
  blockwise('dct'),
);

export const rotation = declare(
  'rotation',
  'One rotation of all the inputs: random signs, then a discrete cosine transform.',
  { seed: option.count(0, 0, 2 ** 32 - 1, 'For the signs') },
  ({ seed }): Transform => ({
    cost: { passes: 1 },
    rotate: (size) => ({ kind: 'dct', size, seed }),
  }),
);

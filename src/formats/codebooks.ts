/** The codebooks of "Optimal Formats for Weight Quantisation": codepoints as dense as the cube root of the data. */

import { area } from '../protocol/geometry';
import { laplaceTail, normalTail, quantile, studentTail, type Tail } from './distributions';
import { define } from './elements';
import { type Format, hasTable } from './format';

const USUAL_FREEDOM = 7;

interface CubeRoot {
  /** The cube root of the density of unit-RMS data is this distribution, at this scale. */
  tail: Tail;
  scale: number;
  /** The expected largest magnitude in a block of such data. */
  peak: (block: number) => number;
}

const gaussianPeak = (block: number): number => Math.sqrt(2 * Math.log(block / Math.PI));

const CUBE_ROOTS: Record<'normal' | 'laplace' | 'student', (nu: number) => CubeRoot> = {
  normal: () => ({ tail: normalTail, scale: Math.sqrt(3), peak: gaussianPeak }),
  laplace: () => ({
    tail: laplaceTail,
    scale: 3 / Math.SQRT2,
    peak: (block) => (0.57721566 + Math.log(block)) / Math.SQRT2,
  }),
  student: (nu) => ({
    tail: studentTail((nu - 2) / 3),
    scale: Math.sqrt(3),
    peak: (block) => gaussianPeak(block) ** ((nu - 3) / nu) * block ** (1 / nu),
  }),
};

const steps = (first: number, last: number, at: (k: number) => number): number[] =>
  Array.from({ length: last - first + 1 }, (_, index) => at(first + index));

/** Where each codepoint lies in the distribution, as a probability. */
function levelsOf(count: number, scaling: Format['scaling'], hasZero: boolean): number[] {
  const half = count / 2;
  if (scaling === 'signmax') return steps(1, count, (k) => k / count);
  if (scaling === 'absmax')
    return hasZero
      ? [...steps(0, half - 1, (k) => k / (count - 2)), ...steps(1, half, (k) => 0.5 + k / count)]
      : steps(0, count - 1, (k) => k / (count - 1));
  return hasZero
    ? [...steps(1, half, (k) => k / count), ...steps(1, half, (k) => 0.5 + k / (count + 2))]
    : steps(1, count, (k) => k / (count + 1));
}

function codepoints(
  { tail, scale, peak }: CubeRoot,
  count: number,
  { scaling, block, zero }: Format,
): number[] {
  const byMaximum = scaling === 'absmax' || scaling === 'signmax';
  if (!byMaximum || area(block) === Infinity) {
    const points = levelsOf(count, 'rms', zero === 'yes').map((level) => scale * quantile(tail, level));
    return byMaximum ? points.map((point) => point / (points.at(-1) ?? 1)) : points;
  }
  const reach = peak(Math.max(4, area(block))) / scale;
  const inside = 1 - 2 * tail(reach);
  return levelsOf(count, scaling, zero === 'yes').map(
    (level) => quantile(tail, 0.5 + (level - 0.5) * inside) / reach,
  );
}

/** The same format, with the element that its family, scaling and block call for. k-means starts from the normal one. */
export function withCodebook(format: Format): Format {
  const {
    family,
    nu = USUAL_FREEDOM,
    element: { bits },
    scaling,
    block,
    zero,
  } = format;
  if (!hasTable(format)) return format;
  const root = CUBE_ROOTS[family === 'laplace' || family === 'student' ? family : 'normal'];
  let points: number[] | undefined;
  const name = [family, bits, nu, scaling, area(block), zero].join();
  return {
    ...format,
    element: define(
      name,
      bits,
      'codebook',
      (code) => (points ??= codepoints(root(nu), 2 ** bits, format))[code] ?? NaN,
    ),
  };
}

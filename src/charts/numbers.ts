import { format } from 'd3';

import type { Notation } from '../protocol/drawings';
import { formatBits, formatCount, formatPercent } from '../protocol/wording';

export const integer = format(',d');

/** Up to `digits` significant digits, with an exponent only where zeros would pile up. */
export function significant(value: number, digits = 3): string {
  if (!Number.isFinite(value)) return String(value).replace('Infinity', 'Inf');
  const plain = value === 0 || (Math.abs(value) >= 1e-3 && Math.abs(value) < 1e5);
  return format(plain ? `.${digits}~r` : `.${digits - 1}~e`)(value);
}

/** For KL, which people know without an exponent. */
export const decimal = format('.2~r');

/** The fewest digits that tell this F32 from its neighbours. */
export function exact(value: number): string {
  const digits = [1, 2, 3, 4, 5, 6, 7, 8].find(
    (count) => Math.fround(Number(value.toPrecision(count))) === Math.fround(value),
  );
  return significant(value, digits ?? 9);
}

export const NOTATIONS: Record<Notation, (value: number) => string> = {
  plain: (value) => significant(value),
  rough: (value) => significant(value, 2),
  percent: formatPercent,
  times: (value) => `${significant(value)}×`,
  bits: formatBits,
  count: (value) => formatCount(Math.round(value)),
};

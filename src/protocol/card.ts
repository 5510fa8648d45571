/** A result, measured beside the usual file of its size, and what the figures mean. */

import type { Problem } from './inspection';
import { formatBytes, formatEstimate } from './wording';

/** A KL under the first is slight, and one over the second is heavy. */
export const SLIGHT_KL = 0.05;
export const HEAVY_KL = 0.3;
const NEGLIGIBLE_KL = 0.005;

export interface Measured {
  name: string;
  bytes: number;
  bitsPerWeight: number;
  kl: number;
  klError: number;
  /** The share of positions at which its likeliest token is the original's. */
  top1: number;
  perplexity: number;
}

export interface Card {
  /** The Markdown file. */
  file: string;
  result: Measured;
  /** The runtime's usual format that is nearest in size, unless the result is that very file. */
  usual?: Measured & { how: string };
  original: { bytes: number; perplexity: number };
  tokens: number;
  problems: Problem[];
}

export function describeDamage(kl: number): string {
  if (kl < NEGLIGIBLE_KL) return 'Practically the same as the original';
  if (kl < SLIGHT_KL) return 'Slightly changed from the original';
  return kl < HEAVY_KL ? 'Noticeably changed from the original' : 'Heavily damaged';
}

const percent = (share: number): string => `${Math.round(100 * share)}%`;

function describeSize({ bytes }: Measured, usual: Measured): string {
  const change = bytes / usual.bytes - 1;
  if (Math.abs(change) < 0.005) return 'of the same size';
  return `that is ${percent(Math.abs(change))} ${change < 0 ? 'smaller' : 'larger'}`;
}

/** A difference within two standard errors is none. */
function describeKl({ kl, klError }: Measured, usual: Measured): string {
  if (Math.abs(kl - usual.kl) <= 2 * Math.hypot(klError, usual.klError)) return 'about the same KL as';
  return kl < 2 * usual.kl
    ? `${percent(Math.abs(kl / usual.kl - 1))} ${kl < usual.kl ? 'less' : 'more'} KL than`
    : `${(kl / usual.kl).toFixed(1)} times the KL of`;
}

/** Sentences that follow `describeDamage`. */
export function explainFigures({ result, usual }: Pick<Card, 'result' | 'usual'>): string[] {
  const times = result.top1 < 1 ? Math.min(99, Math.round(100 * result.top1)) : 100;
  const agreement = `It picks the same next token as the original ${times} times in 100.`;
  if (!usual) return [agreement];
  return [
    agreement,
    `It has ${describeKl(result, usual)} the usual ${usual.name}, in a file ${describeSize(result, usual)}.`,
  ];
}

export const FIGURE_COLUMNS: { title: string; cell: (measured: Measured) => string }[] = [
  { title: 'Size', cell: ({ bytes }) => formatBytes(bytes) },
  { title: 'KL', cell: ({ kl, klError }) => formatEstimate(kl, klError) },
  { title: 'Same top token', cell: ({ top1 }) => `${(100 * top1).toFixed(1)}%` },
  { title: 'Perplexity', cell: ({ perplexity }) => perplexity.toFixed(2) },
];

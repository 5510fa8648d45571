/** The columns of a comparison, in a page, a report, a terminal and a CSV file. */

import type { Table } from './exports';
import type { CandidateScore } from './jobs';
import { formatBits, formatBytes, formatEstimate, formatPercent } from './wording';

export interface ScoreColumn {
  title: string;
  hint: string;
  field: 'bitsPerWeight' | 'bytes' | 'relativeError' | 'kl' | 'perplexity' | 'top1';
  text: (score: CandidateScore) => string | undefined;
}

const column = (
  field: ScoreColumn['field'],
  title: string,
  hint: string,
  spell: (value: number, score: CandidateScore) => string,
): ScoreColumn => ({
  field,
  title,
  hint,
  text: (score) => (score[field] === undefined ? undefined : spell(score[field], score)),
});

const OF_WEIGHTS = [
  column(
    'bitsPerWeight',
    'True bits',
    'Stored bits per quantized weight, scales and zero points included',
    formatBits,
  ),
  column('bytes', 'Size', 'The weight files on disk', formatBytes),
  column('relativeError', 'Error', 'RMS error over RMS weight, across the quantized tensors', formatPercent),
];

const OF_A_RUN = [
  column(
    'kl',
    'KL',
    "How far its predictions lie from the original's, in nats per token, with the standard error",
    (kl, { klError = NaN }) => formatEstimate(kl, klError),
  ),
  column('perplexity', 'Perplexity', 'How surprised it is by the text', (value) => value.toFixed(2)),
  column(
    'top1',
    'Top-1',
    "How often its likeliest token is the original's",
    (share) => `${(100 * share).toFixed(1)}%`,
  ),
];

export const scoreColumns = (isRun: boolean): ScoreColumn[] =>
  isRun ? [...OF_WEIGHTS, ...OF_A_RUN] : OF_WEIGHTS;

/** Unrounded, under the names that JSON gives them. */
export function scoreRows(scores: CandidateScore[]): Table['rows'] {
  const fields = ['name', ...scoreColumns(true).map(({ field }) => field), 'klError'] as const;
  return [[...fields], ...scores.map((score) => fields.map((field) => score[field]))];
}

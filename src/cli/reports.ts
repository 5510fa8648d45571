/** Results as lines for a person to read. */

import { pairs } from 'd3-array';

import { ANSWER_COLUMNS } from '../protocol/answers';
import type { Queries } from '../protocol/engine';
import type { Explored } from '../protocol/exploration';
import type { Exported } from '../protocol/exports';
import { hasErrors, type Inspection, type Problem, type TensorSummary } from '../protocol/inspection';
import type {
  CandidateScore,
  CatalogueEntry,
  Comparison,
  DequantizeResult,
  Divergence,
  TrainResult,
} from '../protocol/jobs';
import type { Blamed, BlameResult, SaliencyResult } from '../protocol/saliency';
import { scoreColumns } from '../protocol/scores';
import type { SweepOutcome, Verdict } from '../protocol/sweep';
import {
  formatBits,
  formatBytes,
  formatCount,
  formatEstimate,
  formatPercent,
  formatShape,
  plural,
} from '../protocol/wording';
import { answerLines } from './answers';
import { type Column, table } from './table';

export const TENSOR_COLUMNS: Column<TensorSummary>[] = [
  { title: 'Tensor', cell: ({ name }) => name },
  { title: 'Shape', cell: ({ shape }) => formatShape(shape), numeric: true },
  { title: 'Format', cell: ({ format }) => format },
  { title: 'Bits', cell: ({ bitsPerWeight }) => formatBits(bitsPerWeight), numeric: true },
  { title: 'Size', cell: ({ bytes }) => formatBytes(bytes), numeric: true },
];

export const problemLines = (problems: Problem[]): string[] =>
  problems.map(({ severity, message }) => `${severity}: ${message}`);

function headline({ name, architecture, layout, parameters, bytes, bitsPerWeight }: Inspection): string {
  const facts = [
    architecture,
    layout,
    `${formatCount(parameters)} parameters`,
    formatBytes(bytes),
    `${formatBits(bitsPerWeight)} bits per weight`,
  ];
  return `${name}: ${facts.filter(Boolean).join(', ')}`;
}

function changeColumns({ adapter }: Inspection): Column<TensorSummary>[] {
  const rms = new Map(Object.entries(adapter?.changeRms ?? {}));
  const cell = ({ name }: TensorSummary): string => rms.get(name)?.toPrecision(3) ?? '';
  return rms.size > 0 ? [{ title: 'RMS of B·A', cell, numeric: true }] : [];
}

function adapterLines({ adapter }: Inspection): string[] {
  if (!adapter) return [];
  const { method, ranks, alpha, base, targets, saved } = adapter;
  return [
    `  Adapter  ${method} of rank ${ranks.join(', ')}, alpha ${alpha}${adapter.isMerged ? ', merged' : ''}`,
    ...(base ? [`  Base     ${base}`] : []),
    `  Targets  ${targets.join(', ')}`,
    ...(saved.length > 0 ? [`  Replaces ${saved.join(', ')}`] : []),
  ];
}

export const inspectionLines = (inspection: Inspection): string[] => [
  ...table(inspection.tensors, [...TENSOR_COLUMNS, ...changeColumns(inspection)]),
  '',
  headline(inspection),
  ...adapterLines(inspection),
];

export function checkLines(inspection: Inspection): string[] {
  const { problems, runtime } = inspection;
  const { length } = problems;
  return [
    headline(inspection),
    ...adapterLines(inspection),
    length > 0 ? `${plural(length, 'problem')} found.` : 'No problems found.',
    ...(runtime && !hasErrors(problems)
      ? [`Nothing that Quantlens checks keeps it from loading in ${runtime}.`]
      : []),
  ];
}

export const dequantizedLines = ({ out, bytes }: DequantizeResult): string[] => [
  `Wrote ${out} (${formatBytes(bytes)})`,
];

const figure = (value?: number): string => value?.toPrecision(3) ?? '-';

const withError = ({ kl = NaN, klError = NaN }: Partial<Divergence>): string => formatEstimate(kl, klError);

export function comparisonLines({ reference, candidates, tokens, generation }: Comparison): string[] {
  const run = tokens ? `, perplexity ${reference.perplexity?.toFixed(2)} on ${plural(tokens, 'token')}` : '';
  return [
    ...(generation ? answerLines(generation, candidates) : []),
    `Against ${reference.name} (${formatBytes(reference.bytes)}${run})`,
    '',
    ...table(candidates, [
      { title: 'Candidate', cell: ({ name }) => name },
      ...[...scoreColumns(!!tokens), ...(generation ? ANSWER_COLUMNS : [])].map(({ title, text }) => ({
        title,
        cell: (score: CandidateScore) => text(score) ?? '-',
        numeric: true,
      })),
    ]),
  ];
}

export const saliencyLines = ({ out, metric, tokens, tensors }: SaliencyResult): string[] => [
  `Wrote ${out}: ${metric} for ${plural(tensors.length, 'tensor')}, from ${plural(tokens, 'token')}. The largest totals:`,
  '',
  ...table(tensors.toSorted((a, b) => b.total - a.total).slice(0, 10), [
    { title: 'Tensor', cell: ({ name }) => name },
    { title: 'Total', cell: ({ total }) => figure(total), numeric: true },
  ]),
];

export function blameLines({ candidate, suspects }: BlameResult): string[] {
  const columns: Column<Blamed>[] = [
    { title: 'Quantized alone', cell: ({ name }) => name },
    { title: 'Predicted KL', cell: ({ predictedKl }) => figure(predictedKl), numeric: true },
    ...(suspects[0]?.kl === undefined ? [] : [{ title: 'Measured KL', cell: withError, numeric: true }]),
  ];
  const damage = ({ kl, predictedKl }: Blamed): number => kl ?? predictedKl ?? 0;
  const predicted = suspects.reduce((sum, { predictedKl = 0 }) => sum + predictedKl, 0);
  return [
    ...table(
      suspects.toSorted((a, b) => damage(b) - damage(a)),
      columns,
    ),
    '',
    `Fisher predicts a KL of ${figure(predicted)} for ${candidate} in all.`,
  ];
}

export const trainedLines = ({
  out,
  parameters,
  bytes,
  tokens,
  steps,
  losses,
  meanWidth,
  bitsPerWeight = NaN,
}: TrainResult): string[] => [
  `Wrote ${out} (${formatCount(parameters)} parameters, ${formatBytes(bytes)})`,
  `  Trained for ${plural(steps, 'step')} on a text of ${plural(tokens, 'token')}; the loss went from ${figure(losses[0])} to ${figure(losses.at(-1))}.`,
  ...(meanWidth === undefined
    ? []
    : [
        `  Its tiles learned a mean width of ${formatBits(meanWidth)}, and are stored in ${formatBits(bitsPerWeight)} bits per weight.`,
      ]),
];

export const catalogueLines = (entries: CatalogueEntry[]): string[] =>
  table(entries, [
    { title: 'Name', cell: ({ name }) => name },
    { title: 'Description', cell: ({ description }) => description },
  ]);

export const explorationLines = (explored: Explored[]): string[] =>
  table(explored, [
    { title: 'Format', cell: ({ format }) => format },
    { title: 'Bits', cell: ({ bitsPerWeight }) => formatBits(bitsPerWeight), numeric: true },
    { title: 'Relative error', cell: ({ relativeError }) => formatPercent(relativeError), numeric: true },
    {
      title: 'Error × 2^bits',
      cell: ({ relativeError, bitsPerWeight }) => figure(relativeError * 2 ** bitsPerWeight),
      numeric: true,
    },
  ]);

const verdictLines = ({ says, order, kls, holds }: Verdict): string[] => [
  `${holds ? 'Holds' : 'Does not hold'}: ${says}`,
  ...pairs(kls).map(([own, next], index) => {
    const change = `${Math.abs(100 * (1 - own / next)).toFixed(0)}% ${own < next ? 'less' : 'more'}`;
    return `  ${order[index]} has ${change} KL than ${order[index + 1]}`;
  }),
  '',
];

export function sweepLines({ out, reference, tokens, points, skipped, verdicts }: SweepOutcome): string[] {
  const candidates = points.flatMap(({ score }) => score ?? []);
  return [
    ...(reference ? [...comparisonLines({ reference, tokens, candidates, problems: [] }), ''] : []),
    ...verdicts.flatMap(verdictLines),
    `Wrote ${out}: ${plural(candidates.length, 'point')}, of which ${skipped} had been measured before.`,
  ];
}

export const exportedLines = ({ out, title }: Exported): string[] => [`Wrote ${out}: ${title}`];

export const cacheLines = ({ folder, bytes, freed }: Queries['cache']['output']): string[] => [
  `${folder} holds ${formatBytes(bytes)}${freed > 0 ? `, and ${formatBytes(freed)} was freed` : ''}.`,
];

/** Results as lines for a person to read. */

import type { Inspection, Problem, TensorSummary } from '../protocol/inspection';
import type { CatalogueEntry, Comparison, DequantizeResult, Plan, QuantizeResult } from '../protocol/jobs';
import {
  formatBits,
  formatBytes,
  formatCount,
  formatPercent,
  formatShape,
  plural,
  sizeChange,
} from '../protocol/wording';
import { type Column, table } from './table';

const TENSOR_COLUMNS: Column<TensorSummary>[] = [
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

export const inspectionLines = (inspection: Inspection): string[] => [
  ...table(inspection.tensors, TENSOR_COLUMNS),
  '',
  headline(inspection),
];

export function checkLines(inspection: Inspection): string[] {
  const { length } = inspection.problems;
  return [headline(inspection), length > 0 ? `${plural(length, 'problem')} found.` : 'No problems found.'];
}

function planSummary(plan: Plan): string[] {
  const quantized = plan.tensors.filter((tensor) => tensor.quantized).length;
  return [
    `  Format   ${plan.format} by ${plan.method}, on ${quantized} of ${plural(plan.tensors.length, 'tensor')}`,
    `  Bits     ${formatBits(plan.bitsPerWeight)} per quantized weight`,
    `  Size     ${sizeChange(plan.sourceBytes, plan.bytes)}`,
    `  Layout   ${plan.layout}, for ${plan.runtimes}`,
  ];
}

export const planLines = (plan: Plan): string[] => [
  ...table(plan.tensors, [...TENSOR_COLUMNS, { title: 'Kept because', cell: ({ kept }) => kept ?? '' }]),
  '',
  `Plan for ${plan.out}`,
  ...planSummary(plan),
  `  Memory   about ${formatBytes(plan.memoryBytes)}`,
];

export const quantizedLines = (result: QuantizeResult): string[] => [
  `Wrote ${result.out}`,
  ...planSummary(result),
  `  Error    ${formatPercent(result.relativeError)} of the weights' RMS`,
];

export const dequantizedLines = ({ out, bytes }: DequantizeResult): string[] => [
  `Wrote ${out} (${formatBytes(bytes)})`,
];

export const comparisonLines = ({ reference, candidates }: Comparison): string[] => [
  `Against ${reference.name} (${formatBytes(reference.bytes)})`,
  '',
  ...table(candidates, [
    { title: 'Candidate', cell: ({ name }) => name },
    { title: 'Bits', cell: ({ bitsPerWeight }) => formatBits(bitsPerWeight), numeric: true },
    { title: 'Size', cell: ({ bytes }) => formatBytes(bytes), numeric: true },
    { title: 'Relative error', cell: ({ relativeError }) => formatPercent(relativeError), numeric: true },
  ]),
];

export const catalogueLines = (entries: CatalogueEntry[]): string[] =>
  table(entries, [
    { title: 'Name', cell: ({ name }) => name },
    { title: 'Description', cell: ({ description }) => description },
  ]);

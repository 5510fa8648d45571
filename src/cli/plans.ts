/** Plans, and what came of them, as lines for a person to read. */

import { foldExperts } from '../protocol/experts';
import type { Footprint } from '../protocol/fit';
import type { Plan, QuantizeResult } from '../protocol/jobs';
import type { SetPlan, SetResult } from '../protocol/sets';
import {
  describeRecipe,
  formatBits,
  formatBytes,
  formatPercent,
  formatWait,
  plural,
  sizeChange,
} from '../protocol/wording';
import { TENSOR_COLUMNS } from './reports';
import { type Column, table } from './table';

const textLines = ({ calibration }: Plan): string[] => (calibration ? [`  Text     ${calibration}`] : []);
function flowLines({ activations, staticActivations, kv }: Plan): string[] {
  const parts = [
    activations && `${staticActivations ? 'static ' : ''}activations in ${activations}`,
    kv && `keys and values in ${kv}`,
  ].filter(Boolean);
  return parts.length > 0 ? [`  Rounds   ${parts.join('; ')}`] : [];
}

const layoutLine = ({ layout, runtimes }: Plan): string => `  Layout   ${layout}, for ${runtimes}`;
const mmprojLines = ({ mmproj }: Pick<Plan, 'mmproj'>): string[] =>
  mmproj ? [`  mmproj   ${formatBytes(mmproj.bytes)} more, in ${mmproj.out}`] : [];

const servedBy = ({ runtime, options, basis }: Footprint): string =>
  `${[runtime, ...options].join(' ')} (${basis})`;

function footprintLines({ footprint }: Plan): string[] {
  if (!footprint) return [];
  const { context, kvType, totalBytes, limitBytes, spareBytes = 0 } = footprint;
  const part = (bytes: number, name: string): string =>
    `           ${formatBytes(bytes).padStart(8)}  ${name}`;
  const outcome = spareBytes < 0 ? 'too much for' : 'left of';
  return [
    `  To run   ${formatBytes(totalBytes)} in ${servedBy(footprint)}`,
    part(footprint.weightBytes, 'weights'),
    part(footprint.kvBytes, `KV cache, for ${plural(context, 'token')} in ${kvType}`),
    part(footprint.bufferBytes, 'buffers'),
    ...(limitBytes ? [part(Math.abs(spareBytes), `${outcome} ${formatBytes(limitBytes)}`)] : []),
  ];
}

const shardLines = ({ shards = [] }: Plan): string[] =>
  shards.map(
    ({ out, bytes }, index) => `  ${index === 0 ? 'Files' : '     '}    ${out}, ${formatBytes(bytes)}`,
  );

function planSummary(plan: Plan): string[] {
  const quantized = plan.tensors.filter((tensor) => tensor.quantized).length;
  return [
    `  Format   ${describeRecipe(plan)}, on ${quantized.toLocaleString('en-US')} of ${plural(plan.tensors.length, 'tensor')}`,
    `  Bits     ${formatBits(plan.bitsPerWeight)} per quantized weight`,
    `  Size     ${sizeChange(plan.sourceBytes, plan.bytes)}`,
    ...shardLines(plan),
    ...mmprojLines(plan),
    layoutLine(plan),
    ...flowLines(plan),
    ...textLines(plan),
    ...(plan.predictedKl
      ? [`  KL       about ${plan.predictedKl.toPrecision(2)}, as Fisher predicts it`]
      : []),
    ...footprintLines(plan),
  ];
}

const costLines = ({ memoryBytes, cacheBytes, seconds, device }: Plan | SetPlan): string[] => [
  ...(device ? [`  Device   ${device}`] : []),
  `  Memory   about ${formatBytes(memoryBytes)}`,
  ...(cacheBytes ? [`  Cache    up to ${formatBytes(cacheBytes)} of disk`] : []),
  ...(seconds ? [`  Time     ${formatWait(seconds)}`] : []),
];

const peakLines = ({ peakMemoryBytes }: QuantizeResult | SetResult): string[] =>
  peakMemoryBytes ? [`  Memory   ${formatBytes(peakMemoryBytes)} at the peak`] : [];

export const planLines = (plan: Plan): string[] => [
  ...table(foldExperts(plan.tensors), [
    ...TENSOR_COLUMNS,
    { title: 'Because', cell: ({ kept, notes }) => kept ?? notes?.join('; ') ?? '' },
  ]),
  '',
  `Plan for ${plan.out}`,
  ...planSummary(plan),
  ...costLines(plan),
];

export const quantizedLines = (result: QuantizeResult): string[] => [
  `Wrote ${result.out}`,
  ...planSummary(result),
  `  Error    ${formatPercent(result.relativeError)} of the weights' RMS`,
  ...peakLines(result),
];

const MEMBER_COLUMNS: Column<Plan>[] = [
  { title: 'Result', cell: ({ out }) => out },
  { title: 'Format', cell: describeRecipe },
  { title: 'Bits', cell: ({ bitsPerWeight }) => formatBits(bitsPerWeight), numeric: true },
  { title: 'Size', cell: ({ bytes }) => formatBytes(bytes), numeric: true },
];

const FOOTPRINT_COLUMNS: Column<Plan>[] = (
  [
    ['KV cache', 'kvBytes'],
    ['Buffers', 'bufferBytes'],
    ['To run', 'totalBytes'],
  ] as const
).map(([title, key]) => ({
  title,
  cell: ({ footprint }) => (footprint ? formatBytes(footprint[key]) : ''),
  numeric: true,
}));

const memberColumns = ({ members }: SetPlan): Column<Plan>[] =>
  members.some(({ footprint }) => footprint) ? [...MEMBER_COLUMNS, ...FOOTPRINT_COLUMNS] : MEMBER_COLUMNS;

const servingLines = ({ footprint }: Plan): string[] =>
  footprint
    ? [`  To run   ${plural(footprint.context, 'token')} in ${footprint.kvType}, in ${servedBy(footprint)}`]
    : [];

const setSummary = ({ members, mmproj }: SetPlan): string[] => [
  `  Size     ${formatBytes(members.reduce((sum, { bytes }) => sum + bytes, 0))} in all`,
  ...mmprojLines({ mmproj }),
  ...new Set([
    ...members.map(layoutLine),
    ...members.flatMap(flowLines),
    ...members.flatMap(textLines),
    ...members.flatMap(servingLines),
  ]),
];

export const setPlanLines = (plan: SetPlan): string[] => [
  ...table(plan.members, memberColumns(plan)),
  '',
  `Plan for ${plural(plan.members.length, 'result')}`,
  ...setSummary(plan),
  ...costLines(plan),
];

export const quantizedSetLines = (result: SetResult): string[] => [
  ...table(result.members, [
    ...memberColumns(result),
    { title: 'Error', cell: ({ relativeError }) => formatPercent(relativeError), numeric: true },
  ]),
  '',
  `Wrote ${plural(result.members.length, 'result')}`,
  ...setSummary(result),
  ...peakLines(result),
];

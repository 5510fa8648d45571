/** Expert usage as a table, with a line for each layer. */

import { median } from 'd3-array';

import { describeRuns } from '../protocol/experts';
import type { LayerUsage, UsageResult } from '../protocol/usage';
import { formatPercent, plural } from '../protocol/wording';
import { table } from './table';

const unusedIn = ({ counts }: LayerUsage): number[] =>
  counts.flatMap((count, expert) => (count === 0 ? expert : []));

export function usageLines({ tokens, layers }: UsageResult): string[] {
  const experts = layers.reduce((sum, { counts }) => sum + counts.length, 0);
  const unused = layers.flatMap(unusedIn).length;
  return [
    ...table(layers, [
      { title: 'Layer', cell: ({ layer }) => String(layer), numeric: true },
      { title: 'Least', cell: ({ shares }) => formatPercent(Math.min(...shares)), numeric: true },
      { title: 'Median', cell: ({ shares }) => formatPercent(median(shares) ?? NaN), numeric: true },
      { title: 'Most', cell: ({ shares }) => formatPercent(Math.max(...shares)), numeric: true },
      { title: 'Busiest', cell: ({ counts }) => `expert ${counts.indexOf(Math.max(...counts))}` },
      { title: 'Never used', cell: (own) => String(unusedIn(own).length), numeric: true },
      { title: 'Which', cell: (own) => describeRuns(unusedIn(own)) || '-' },
    ]),
    '',
    `Shares of ${plural(tokens, 'token')}. Never used: ${unused.toLocaleString('en-US')} of ${plural(experts, 'expert')}. --json gives each expert's share.`,
  ];
}

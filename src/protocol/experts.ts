/** A plan has a tensor for each expert, which is 30,000 rows for some models. People read them by the stack. */

import type { PlannedTensor } from './jobs';

/** Experts of one projection and layer that fare alike become one row, as in "experts.0-255.up_proj". */
export function foldExperts(tensors: readonly PlannedTensor[]): PlannedTensor[] {
  const rows = new Map<unknown, { first: PlannedTensor; experts: number[]; bytes: number }>();
  for (const tensor of tensors) {
    const { name, place, format, kept, notes } = tensor;
    const expert = place?.expert;
    const stack = expert === undefined ? name : nameStack(name, expert, '*');
    const key = stack === name ? tensor : JSON.stringify([stack, format, kept, notes]);
    const row = rows.get(key) ?? { first: tensor, experts: [], bytes: 0 };
    if (expert !== undefined) row.experts.push(expert);
    row.bytes += tensor.bytes;
    rows.set(key, row);
  }
  return [...rows.values()].map(({ first, experts, bytes }) => {
    const [expert] = experts;
    if (expert === undefined || experts.length === 1) return first;
    const name = nameStack(first.name, expert, describeRuns(experts));
    return { ...first, name, shape: [experts.length, ...first.shape], bytes };
  });
}

/** The expert's number is the last in its name: "layers.3.experts.7.w1.weight", or "blk.3.ffn_up_exps.weight[7]". */
export function nameStack(name: string, expert: number, text: string): string {
  if (name.endsWith(`[${expert}]`)) return `${name.slice(0, name.lastIndexOf('['))}[${text}]`;
  const start = name.lastIndexOf(`.${expert}.`) + 1;
  return start > 0 ? name.slice(0, start) + text + name.slice(start + String(expert).length) : name;
}

const MOST_RUNS = 4;

/** "0-3,7" */
export function describeRuns(numbers: number[]): string {
  const sorted = numbers.toSorted((a, b) => a - b);
  const all = new Set(sorted);
  const ends = sorted.filter((number) => !all.has(number + 1));
  const runs = sorted
    .filter((number) => !all.has(number - 1))
    .map((start, index) => (start === ends[index] ? `${start}` : `${start}-${ends[index]}`));
  return runs.length > MOST_RUNS ? `${runs.slice(0, MOST_RUNS).join()},…` : runs.join();
}

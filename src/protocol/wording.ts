/** How numbers and lists are worded, so that messages, tables and views agree. */

import { closest, distance } from 'fastest-levenshtein';

import { badUsage } from './errors';
import { splitAdapter } from './merged';

function withUnit(value: number, step: number, units: string[]): string {
  const power = Math.min(units.length - 1, Math.floor(Math.log(Math.max(value, 1)) / Math.log(step)));
  const scaled = value / step ** power;
  return `${power === 0 ? value : scaled.toFixed(scaled < 10 ? 2 : 1)}${units[power] ?? ''}`;
}

export const formatBytes = (bytes: number): string =>
  withUnit(bytes, 1000, [' B', ' kB', ' MB', ' GB', ' TB']);

export const formatCount = (count: number): string => withUnit(count, 1000, ['', 'K', 'M', 'B', 'T']);

export const formatBits = (bits: number): string => bits.toFixed(2);

export const formatPercent = (share: number): string => `${(100 * share).toFixed(2)}%`;

export const formatShape = (dimensions: readonly number[]): string => dimensions.join(' × ') || 'scalar';

export function formatDuration(seconds: number): string {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

/** "a, b, c and 7 more" */
export function someOf(names: readonly string[], shown = 3): string {
  const head = names.slice(0, shown).join(', ');
  return names.length > shown ? `${head} and ${names.length - shown} more` : head;
}

/** A sentence to append to a message about a mistyped word, or nothing if no word is near. */
export function didYouMean(word: string, known: readonly string[]): string {
  if (known.length === 0) return '';
  const nearest = closest(word, known);
  return distance(word, nearest) <= 2 ? ` Did you mean "${nearest}"?` : '';
}

/** Bytes from "4GB", "4 GiB" or "3.5g". Only the units with an "i" count in 1024s. */
export function parseSize(text: string): number | undefined {
  const [, number, prefix = '', binary] =
    /^(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i)?)?b?$/.exec(text.trim().toLowerCase()) ?? [];
  const power = prefix ? 'kmgt'.indexOf(prefix) + 1 : 0;
  return number ? Math.round(Number(number) * (binary ? 1024 : 1000) ** power) : undefined;
}

/** A size as a recipe gives it. */
export function bytesIn(size: number | string): number {
  const bytes = typeof size === 'number' ? size : parseSize(size);
  if (!bytes) throw badUsage(`"${size}" is not a size. Give one such as 4GB, 512MiB or 3.5g.`);
  return bytes;
}

export const sizeChange = (before: number, after: number): string =>
  `${formatBytes(after)}, ${Math.round((100 * after) / before)}% of ${formatBytes(before)}`;

/** "0.0064 ± 0.0004": to the digit that its standard error leaves worth reading. */
export function formatEstimate(value: number, error: number): string {
  const decimals = Math.min(8, Math.max(0, Math.ceil(0.3 - Math.log10(error || value || 1))));
  return `${value.toFixed(decimals)} ± ${error.toFixed(decimals)}`;
}

export const formatWait = (seconds: number): string => `about ${formatDuration(seconds)}`;

/** A checkpoint by its folder or file, a recipe by its file, and any other by its method and format. */
export function nameCandidate(candidate: {
  path?: string;
  recipe?: string;
  method?: string;
  format?: string;
  bits?: number;
  size?: number | string;
  fit?: number | string;
}): string {
  const { path = candidate.recipe, method = 'rtn', format, bits, size, fit } = candidate;
  const { base, adapter } = splitAdapter(path ?? '');
  if (adapter) return `${nameCandidate({ path: base })} + ${nameCandidate({ path: adapter })}`;
  if (path)
    return (
      path
        .split(/[/\\]/)
        .findLast((part) => !/^(pytorch_|adapter_)?model[.-].*(safetensors|bin|json)/.test(part)) ?? path
    ).replace(/(-\d+-of-\d+)?\.(quantlens\.json|gguf|safetensors)$/i, '');
  return [
    method === 'rtn' ? undefined : method,
    format,
    bits && `${bits} bits`,
    typeof size === 'number' ? formatBytes(size) : size,
    fit && `fit ${typeof fit === 'number' ? formatBytes(fit) : fit}`,
  ]
    .filter(Boolean)
    .join(' ');
}

export const describeRecipe = (plan: { format: string; allocated: boolean; method: string }): string =>
  `${plan.allocated ? 'mixed formats' : plan.format} by ${plan.method}`;

/** What a file's header says, whatever its kind. */

import { badInput, type Failure } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { formatBytes, plural, someOf } from '../../protocol/wording';
import { LIMITS } from '../limits';
import { COMPARE_IT, FINISH_IT } from './advice';
import type { Entry } from './entry';
import type { GgufFrame } from './gguf/header';
import type { GgufValue } from './gguf/values';

export interface Container {
  kind: 'safetensors' | 'gguf' | 'pytorch' | 'imatrix';
  path: string;
  bytes: number;
  entries: Entry[];
  metadata: Record<string, string>;
  /** GGUF's metadata, with its types. */
  values?: Map<string, GgufValue>;
  frame?: GgufFrame;
  problems: Problem[];
}

export const damaged = (file: string, cause: string): Failure =>
  badInput(`${file} has a damaged header: ${cause}. ${COMPARE_IT}`);

export const endsEarly = (file: string, cause: string): Failure =>
  badInput(`${file} is cut short: ${cause}. ${FINISH_IT}`);

export function refuseCount(file: string, tensors: number): void {
  if (tensors > LIMITS.tensors)
    throw damaged(file, `it claims ${tensors} tensors, where the limit is ${LIMITS.tensors}`);
}

/** Gives the name. */
export function refuseLongName(file: string, name: string): string {
  if (name.length <= LIMITS.nameLength) return name;
  throw damaged(
    file,
    `the name ${name.slice(0, 40)}… is longer than the limit of ${LIMITS.nameLength} characters`,
  );
}

export function refuseOverlaps(file: string, entries: readonly Entry[]): void {
  const sorted = entries.filter(({ bytes }) => bytes > 0).sort((a, b) => a.offset - b.offset);
  sorted.forEach(({ name, offset }, index) => {
    const previous = sorted[index - 1];
    if (previous && offset < previous.offset + previous.bytes)
      throw damaged(file, `${name} overlaps ${previous.name}`);
  });
}

export function cutShort(file: string, entries: readonly Entry[], size: number): Problem[] {
  const lost = entries.filter(({ offset, bytes }) => bytes > 0 && offset + bytes > size);
  if (lost.length === 0) return [];
  const end = lost.reduce((most, { offset, bytes }) => Math.max(most, offset + bytes), 0);
  const sizes = `it has ${formatBytes(size)} of ${formatBytes(end)} (${plural(end - size, 'byte')} missing)`;
  const message = `${file} is cut short: ${sizes}, which leaves ${someOf(lost.map(({ name }) => name))} incomplete. ${FINISH_IT}`;
  return [{ severity: 'error', message, tensor: lost[0]?.name }];
}

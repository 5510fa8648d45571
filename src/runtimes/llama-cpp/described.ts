/** A part of a GGUF's metadata, with what it could not carry. */

import type { Metadata } from '../../checkpoint/containers/gguf/values';
import type { Problem } from '../../protocol/inspection';

export interface Described {
  metadata: Metadata;
  problems: Problem[];
}

/** A warning that is `false` does not apply. */
export const described = (metadata: Metadata, ...warnings: (string | false)[]): Described => ({
  metadata,
  problems: warnings.flatMap((message) => (message ? { severity: 'warning', message } : [])),
});

export const joined = (parts: Described[]): Described => ({
  metadata: Object.fromEntries(parts.flatMap(({ metadata }) => Object.entries(metadata))),
  problems: parts.flatMap(({ problems }) => problems),
});

export const under = (prefix: string, metadata: Metadata): Metadata =>
  Object.fromEntries(Object.entries(metadata).map(([key, value]) => [`${prefix}.${key}`, value]));

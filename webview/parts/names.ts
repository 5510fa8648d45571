import type { Candidate, TextChoice } from '../../src/protocol/jobs';
import type { Subject } from '../../src/protocol/view';

export function nameCandidate(candidate: Candidate): string {
  if ('format' in candidate) return candidate.format;
  return candidate.path.split(/[/\\]/).findLast((part) => !/^model[.-]/.test(part)) ?? candidate.path;
}

export const subjectOf = (reference: string, candidate: Candidate): Subject =>
  'format' in candidate ? { path: reference, ...candidate } : { ...candidate, original: reference };

export const nameText = ({ file }: TextChoice): string => file?.split(/[/\\]/).at(-1) ?? 'Bundled text';

/** A token on its own, with its white space made visible. */
export const nameToken = (piece: string): string =>
  piece.replaceAll(' ', '␣').replaceAll('\n', '↵').replaceAll('\t', '⇥') || '∅';

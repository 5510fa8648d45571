import type { CandidateRequest } from '../../src/protocol/jobs';
import type { TextChoice } from '../../src/protocol/recipe';
import type { Subject } from '../../src/protocol/view';

/** A recipe that runs the model can be shown only once it has been `made`. */
export function subjectOf(
  reference: string,
  candidate: CandidateRequest,
  made?: string,
): Subject | undefined {
  if ('path' in candidate) return { path: candidate.path, original: reference };
  if (made) return { path: made, original: reference };
  const { format, method = 'rtn', ...rest } = candidate;
  return method === 'rtn' && Object.values(rest).every((field) => field === undefined)
    ? { path: reference, format }
    : undefined;
}

export const nameText = ({ file }: TextChoice): string => file?.split(/[/\\]/).at(-1) ?? 'Bundled text';

/** A token on its own, with its white space made visible. */
export const nameToken = (piece: string): string =>
  piece.replaceAll(' ', '␣').replaceAll('\n', '↵').replaceAll('\t', '⇥') || '∅';

/** What changes that are well formed would do to the model in llama.cpp. Faults that the file already had are not counted. */

import { isTemplateKey, type MetadataChange, type MetadataProblem } from '../../protocol/metadata';
import { didYouMean, plural } from '../../protocol/wording';
import {
  describesTensors,
  isRequired,
  isTokenId,
  knownType,
  SCORES_KEY,
  TOKEN_TYPES_KEY,
  TOKENS_KEY,
} from './keys';
import type { Values } from './vocabulary';

export function consequencesOf(
  changes: MetadataChange[],
  original: Values,
  values: Values,
): MetadataProblem[] {
  const warnings = changes.flatMap((change): MetadataProblem[] => {
    const message = warningFor(change, original);
    return message ? [{ severity: 'warning', key: change.key, message }] : [];
  });
  const isResized = [TOKENS_KEY, TOKEN_TYPES_KEY, SCORES_KEY].some(
    (key) => original.get(key)?.length !== values.get(key)?.length,
  );
  return [...warnings, ...(isResized ? vocabularyErrors(values) : [])];
}

function warningFor({ key, before, after }: MetadataChange, original: Values): string | undefined {
  if (!after)
    return isRequired(key) || describesTensors(key)
      ? `Without ${key}, llama.cpp may not load the model.`
      : undefined;
  const expected = knownType(key) ?? before?.type ?? after.type;
  if (after.type !== expected && after.type !== before?.type)
    return `${key} becomes ${after.type}, where ${expected} is usual. llama.cpp refuses a key that it reads if the type is wrong.`;
  if (describesTensors(key) || (key === TOKENS_KEY && before?.length !== after.length))
    return `${key} describes the tensors, which stay as they are. llama.cpp refuses the file if they disagree.`;
  const isMistypable = !before && !isTemplateKey(key) && !isTokenId(key);
  const hint = isMistypable && didYouMean(key, [...original.keys()]);
  return hint ? `${key} is a new key.${hint}` : undefined;
}

function vocabularyErrors(values: Values): MetadataProblem[] {
  const count = values.get(TOKENS_KEY)?.length;
  if (count === undefined) return [];
  const size = `the vocabulary has ${plural(count, 'token')}`;
  return [...values].flatMap(([key, value]): MetadataProblem[] => {
    if ((key === TOKEN_TYPES_KEY || key === SCORES_KEY) && value.length !== count)
      return [
        { severity: 'error', key, message: `${key} needs an item for each token, and ${size}. Set both.` },
      ];
    if (isTokenId(key) && Number(value.decode()) >= count)
      return [
        {
          severity: 'error',
          key,
          message: `${key} is ${Number(value.decode())}, and ${size}. Set or remove it.`,
        },
      ];
    return [];
  });
}

/** The first N runs of L tokens of a text. */

import { badInput } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { plural } from '../../protocol/wording';
import type { Architecture } from '../architecture';
import type { Sequence } from '../stream';
import { type Corpus, readDocuments } from './documents';
import type { Tokenizer } from './tokenizer';

const DEFAULT_LENGTH = 512;

export interface Wanted {
  count: number;
  length?: number;
  /** Whether having less is worth a warning. */
  strict: boolean;
}

export async function cutSequences(
  file: Corpus,
  tokenizer: Tokenizer,
  architecture: Architecture,
  { count, length: asked, strict }: Wanted,
): Promise<{ sequences: Sequence[]; problems: Problem[] }> {
  const length = asked ?? Math.min(DEFAULT_LENGTH, architecture.maxPositions);
  const lead = architecture.bos === undefined ? [] : [architecture.bos];
  const run = length - lead.length;

  const sequences: number[][] = [];
  let rest: number[] = [];
  const problems: Problem[] = [];
  for await (const document of readDocuments(file, problems, tokenizer)) {
    if (typeof document !== 'string') sequences.push(document.slice(0, asked));
    else {
      const ids = rest.concat(
        tokenizer.encodeStart(document, (count - sequences.length) * run - rest.length),
      );
      const full = Math.floor(ids.length / run);
      for (let index = 0; index < full; index++)
        sequences.push([...lead, ...ids.slice(index * run, (index + 1) * run)]);
      rest = ids.slice(full * run);
    }
    if (sequences.length >= count) break;
  }

  const found = sequences.reduce((sum, { length }) => sum + length, rest.length);
  const shortfall = `${file.path} has ${plural(found, 'token')}, and ${plural(count, 'sequence')} of ${length} need${count === 1 ? 's' : ''} ${(count * length).toLocaleString('en-US')}.`;
  // A sequence needs a second token to have anything to predict.
  const usable = (sequences.length > 0 ? sequences : [[...lead, ...rest]]).filter((ids) => ids.length > 1);
  if (usable.length === 0)
    throw badInput(
      `${found === 0 ? `${file.path} is empty: it has 0 tokens, and at least 2 are needed.` : shortfall} Give a longer text.`,
    );

  problems.push(...checkFit(file, usable, architecture));
  if (strict && (usable.length < count || sequences.length === 0)) {
    const used = `${plural(usable.length, 'sequence')} (${plural(usable.flat().length, 'token')})`;
    problems.push({
      severity: 'warning',
      message: `${shortfall} Using ${used}; more text would give steadier figures.`,
    });
  }
  return { sequences: usable.map((ids) => Uint32Array.from(ids)), problems };
}

function checkFit(
  { path }: Corpus,
  sequences: number[][],
  { vocabSize: vocabulary, maxPositions: positions, positionTable }: Architecture,
): Problem[] {
  const stray = sequences.flat().find((id) => id >= vocabulary);
  if (stray !== undefined) {
    throw badInput(
      `${path} gives token ${stray}, and the model's vocabulary has ${vocabulary}. Use the tokenizer that belongs to the model.`,
    );
  }
  const longest = sequences.reduce((most, { length }) => Math.max(most, length), 0);
  if (longest <= positions) return [];
  const message = `${path} gives sequences of ${longest} tokens, and the model was made for ${positions}. Use a length of at most ${positions}.`;
  if (positionTable) throw badInput(message);
  return [{ severity: 'warning', message }];
}

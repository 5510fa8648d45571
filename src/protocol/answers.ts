/** What models answer to the same prompts, and how a page, a report, a terminal and a CSV file put it. */

import type { Table } from './exports';
import { itemAt } from './lists';
import { plural } from './wording';

export const USUAL_NEW_TOKENS = 32;
export const MOST_NEW_TOKENS = 4096;

/** With neither `prompts` nor a `file`, the bundled prompts are used. */
export interface PromptChoice {
  prompts?: string[];
  file?: string;
  /** The most tokens of an answer. */
  newTokens?: number;
}

export interface Answer {
  /** Without its stop token. */
  text: string;
  /** With it. */
  ids: number[];
  /** The text of each of those. */
  pieces: string[];
  /** Whether it ends in a stop token, and so was not cut off. */
  stopped: boolean;
  /** For a candidate: how many tokens it shares with the original's before they part. Absent if they never do. */
  partsAt?: number;
}

/** The prompts, and the original's answers. */
export interface Generation {
  newTokens: number;
  /** Whether the prompts went through the model's chat template. */
  chatTemplate: boolean;
  prompts: string[];
  answers: Answer[];
}

export interface CandidateAnswers {
  /** How many are the original's, token for token. */
  same: number;
  /** The mean number of tokens before an answer parts from the original's, or ends. */
  agreedTokens: number;
  answers: Answer[];
}

export interface Answerer {
  name: string;
  generation?: CandidateAnswers;
}

interface AnswerColumn {
  title: string;
  hint: string;
  text: (candidate: Answerer) => string | undefined;
}

export const ANSWER_COLUMNS: AnswerColumn[] = [
  {
    title: 'Same answers',
    hint: "How many of its greedy answers are the original's, token for token",
    text: ({ generation }) => generation && `${generation.same} of ${generation.answers.length}`,
  },
  {
    title: 'Tokens agreed',
    hint: "How many tokens an answer has, on average, before it parts from the original's or ends",
    text: ({ generation }) => generation?.agreedTokens.toFixed(1),
  },
];

export const describeGeneration = ({ prompts, newTokens, chatTemplate }: Generation): string =>
  `Greedy answers of up to ${plural(newTokens, 'token')} to ${plural(prompts.length, 'prompt')}, ` +
  (chatTemplate ? 'through the chat template' : 'continued as plain text');

export const describeParting = ({ partsAt }: Answer): string =>
  partsAt === undefined ? 'same answer' : `parts at token ${partsAt + 1}`;

/** An answer's text around the token at which it parts. White space alone could not be seen there, so it is spelled. */
export function splitAtParting({ pieces, partsAt }: Answer): Record<'before' | 'token' | 'after', string> {
  if (partsAt === undefined) return { before: pieces.join(''), token: '', after: '' };
  // A character that spans tokens goes with the last of them.
  const shown = pieces.findIndex((piece, index) => index >= partsAt && piece !== '');
  const token = pieces[shown] ?? '\ufffd';
  const before = pieces.slice(0, partsAt).join('');
  const after = shown < 0 ? '' : pieces.slice(shown + 1).join('');
  const visible = token.trimStart();
  if (visible) return { before: before + token.slice(0, -visible.length), token: visible, after };
  const spelled = token.replaceAll('\n', '↵').replace(/\s/g, '␣');
  return { before, token: spelled, after: token.replace(/[^\n]/g, '') + after };
}

/** A row for each prompt and model, under the names that JSON gives them. */
export function answerRows({ prompts, answers }: Generation, candidates: Answerer[]): Table['rows'] {
  const models = [
    { name: 'Original', answers },
    ...candidates.flatMap(({ name, generation }) =>
      generation ? { name, answers: generation.answers } : [],
    ),
  ];
  const rows = prompts.flatMap((prompt, index) =>
    models.map((model) => {
      const { partsAt, text } = itemAt(model.answers, index);
      return [prompt, model.name, partsAt, text];
    }),
  );
  return [['prompt', 'name', 'partsAt', 'text'], ...rows];
}

/** From a file's rows to what is in them: running text, or sequences that are tokenized already. */

import { badInput, Failure, report } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { plural } from '../../protocol/wording';
import { contentOf, type Conversation, type Message } from './rows';
import type { Tokenizer } from './tokenizer';

/** A file that starts with so many bad rows has no good ones. */
const MOST_BAD_ROWS_AT_START = 1000;

export interface Row {
  /** For messages: "line 3", or "row 3". */
  place: string;
  /** Throws if the row cannot be parsed. */
  read(): unknown;
}

/** A text file or a data set. Plain text is one row. */
export interface Corpus {
  path: string;
  rows: Iterable<Row> | AsyncIterable<Row>;
  /** Set for plain text. */
  isPlain?: boolean;
  problems: Problem[];
  /** Our own text must serve every model, so a conversation that a template cannot take is plain text, with no warning. */
  isBundled?: boolean;
}

/** Text to cut into sequences, or one sequence as it is. */
export type Document = string | number[];

function asPlainText({ content, tool_calls: calls }: Message): string {
  const parts = [content, calls && JSON.stringify(calls)].filter((part) => typeof part === 'string');
  return parts.map((part) => `${part}\n\n`).join('');
}

type Chat = Pick<Tokenizer, 'hasChatTemplate' | 'renderChat'>;

/**
 * Lazily, so that a large file costs only what is used of it. Bad rows are skipped. Once the caller stops,
 * `problems` has gained warnings about the rows up to there.
 */
export async function* readDocuments(
  corpus: Corpus,
  problems: Problem[],
  chat?: Chat,
): AsyncGenerator<Document> {
  const { path } = corpus;
  const counts = { good: 0, bad: 0, untemplated: 0 };
  let firstFault = '';

  const render = ({ messages, tools }: Conversation): string => {
    try {
      if (chat?.hasChatTemplate) return chat.renderChat(messages, { tools });
    } catch (error) {
      if (!corpus.isBundled) throw error;
    }
    if (!corpus.isBundled) counts.untemplated++;
    return messages.map(asPlainText).join('');
  };
  const documentOf = (row: Row): Document | undefined => {
    try {
      const content = contentOf(row.read());
      if ('ids' in content) return content.ids;
      return ('text' in content ? content.text : render(content)).replace(/\r\n?/g, '\n');
    } catch (error) {
      if (error instanceof Failure) throw error;
      firstFault ||= `${row.place}: ${report(error).message}`;
      return undefined;
    }
  };

  try {
    for await (const row of corpus.rows) {
      const document = documentOf(row);
      counts[document === undefined ? 'bad' : 'good']++;
      if (document !== undefined) yield document;
      else if (counts.good === 0 && counts.bad >= MOST_BAD_ROWS_AT_START) break;
    }
    if (counts.good === 0 && counts.bad > 0) {
      const others = counts.bad > 1 ? ` Its first ${plural(counts.bad, 'row')} are all of no use.` : '';
      throw badInput(`${path}, ${firstFault}.${others} For plain text, give a file that ends in .txt.`);
    }
  } finally {
    const warnings = [
      counts.bad > 0 &&
        `${path}: skipped ${counts.bad.toLocaleString('en-US')} of the ${plural(counts.good + counts.bad, 'row')} that were read. The first is ${firstFault}.`,
      counts.untemplated > 0 &&
        `${path} holds conversations, and the model has no chat template, so their turns are joined as plain text.`,
    ];
    problems.push(...corpus.problems);
    for (const message of warnings) if (message) problems.push({ severity: 'warning', message });
  }
}

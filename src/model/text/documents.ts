/** From a file's text to what is in it: running text, or sequences that are tokenized already. */

import { badInput, report } from '../../protocol/errors';
import type { Tokenizer } from './tokenizer';

export interface TextFile {
  path: string;
  content: string;
}

/** Text to cut into sequences, or one sequence as it is. */
export type Document = string | number[];

/** Lazily, so that a large file costs only what is used of it. */
export function* readDocuments(
  { path, content }: TextFile,
  tokenizer: Pick<Tokenizer, 'renderChat'>,
): Generator<Document> {
  const text = content.replace(/\r\n?/g, '\n');
  if (!/\.(jsonl|ndjson)$/i.test(path)) return void (yield text);
  for (const [index, line] of text.split('\n').entries()) {
    if (!line.trim()) continue;
    let document: Document;
    try {
      document = parseLine(line, tokenizer);
    } catch (error) {
      throw badInput(`${path}, line ${index + 1}: ${report(error).message}.`);
    }
    yield document;
  }
}

function parseLine(line: string, tokenizer: Pick<Tokenizer, 'renderChat'>): Document {
  const { text, messages, input_ids: ids } = (JSON.parse(line) ?? {}) as Record<string, unknown>;
  if (Array.isArray(ids)) {
    if (ids.every((id) => Number.isInteger(id) && id >= 0)) return ids as number[];
    throw new Error('"input_ids" must be a flat list of whole numbers');
  }
  if (typeof text === 'string') return text.replace(/\r\n?/g, '\n');
  if (Array.isArray(messages)) return tokenizer.renderChat(messages);
  throw new Error('it needs "text", "messages" or "input_ids"');
}

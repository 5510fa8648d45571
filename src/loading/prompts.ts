/** Prompts as a model's tokens, and the tokens at which it stops. */

import { companionJson } from '../checkpoint/companions';
import type { Sequence } from '../model/stream';
import { contentOf, type Message, type RowContent } from '../model/text/rows';
import { stopsByName } from '../model/text/stops';
import type { Tokenizer } from '../model/text/tokenizer';
import type { PromptChoice } from '../protocol/answers';
import { badInput, Failure, report } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import { itemAt } from '../protocol/lists';
import { BUNDLED_OPENINGS, BUNDLED_REQUESTS } from './bundled-prompts';
import { openCorpus } from './corpus';
import { GgufTokenizer } from './gguf-tokenizer';
import type { Model } from './model';
import type { Runnable } from './network';
import { tokenizerOf } from './text';
import { readTokenizerSettings, tokenIdsIn } from './tokenizer-settings';

/** All go through the model at once, and a person reads the answers. */
const MOST_PROMPTS = 256;

export interface Prompts {
  /** What a person is shown of each. */
  texts: string[];
  sequences: Sequence[];
  /** Whether any went through the chat template. */
  chatTemplate: boolean;
  tokenizer: Tokenizer;
  problems: Problem[];
}

/** A prompt, and where it came from, for messages. */
interface Source {
  place: string;
  content: RowContent;
}

export async function loadPrompts(network: Runnable, choice: PromptChoice): Promise<Prompts> {
  const tokenizer = await tokenizerOf(network.model);
  const bundled = tokenizer.hasChatTemplate ? BUNDLED_REQUESTS : BUNDLED_OPENINGS;
  const typed = choice.prompts?.length || choice.file ? (choice.prompts ?? []) : bundled;
  const filed = choice.file ? await readPrompts(choice.file) : { sources: [], problems: [] };
  const sources = [
    ...typed.map((text, index) => ({ place: `Prompt ${index + 1}`, content: { text } })),
    ...filed.sources,
  ];
  if (sources.length > MOST_PROMPTS)
    throw badInput(
      `${choice.file ?? 'The list'} gives more than ${MOST_PROMPTS} prompts, which are all run at once. Give fewer at a time.`,
    );

  const prompts = sources.map(({ place, content }) => {
    try {
      const prompt = encodePrompt(content, tokenizer, network);
      const stray = prompt.ids.find((id) => id >= network.architecture.vocabSize);
      if (stray === undefined) return prompt;
      throw new Error(
        `it has token ${stray}, and the model's vocabulary has ${network.architecture.vocabSize}`,
      );
    } catch (error) {
      throw error instanceof Failure ? error : unusable(place, error);
    }
  });
  return {
    texts: prompts.map(({ text }) => text),
    sequences: prompts.map(({ ids }) => Uint32Array.from(ids)),
    chatTemplate: tokenizer.hasChatTemplate && sources.some(({ content }) => !('ids' in content)),
    tokenizer,
    problems: filed.problems,
  };
}

const unusable = (place: string, error: unknown): Failure =>
  badInput(`${place}: ${report(error).message.replace(/\.$/, '')}. Mend that prompt, or leave it out.`);

/** A data set has a prompt in each row, and plain text has one on each line. */
async function readPrompts(file: string): Promise<{ sources: Source[]; problems: Problem[] }> {
  const { rows, problems, isPlain } = await openCorpus(file);
  const sources: Source[] = [];
  for await (const row of rows) {
    const place = `${file}, ${row.place}`;
    try {
      if (isPlain) sources.push(...linesOf(file, String(row.read())));
      else sources.push({ place, content: contentOf(row.read()) });
    } catch (error) {
      throw error instanceof Failure ? error : unusable(place, error);
    }
    if (sources.length > MOST_PROMPTS) break;
  }
  if (sources.length === 0) throw badInput(`${file} has no prompts. Put one on each line.`);
  return { sources, problems };
}

function linesOf(file: string, text: string): Source[] {
  const sources: Source[] = [];
  for (const [index, line] of text.split(/\r\n?|\n/).entries()) {
    if (line.trim()) sources.push({ place: `${file}, line ${index + 1}`, content: { text: line } });
    if (sources.length > MOST_PROMPTS) break;
  }
  return sources;
}

function encodePrompt(
  content: RowContent,
  tokenizer: Tokenizer,
  { architecture: { bos } }: Runnable,
): { text: string; ids: number[] } {
  if ('ids' in content) {
    if (content.ids.length === 0) throw new Error('it is empty');
    return { text: tokenizer.pieces(content.ids).join(''), ids: content.ids };
  }
  const given: Message[] = 'text' in content ? [{ role: 'user', content: content.text }] : content.messages;
  // A data set's own last reply is what the model is to write.
  const messages = given.slice(0, given.findLastIndex(({ role }) => role !== 'assistant') + 1);
  const turns = messages.map((turn) => (typeof turn.content === 'string' ? turn.content : ''));
  const text = turns.join('\n\n');
  if (!text.trim()) throw new Error('it is empty');
  // A template writes whatever tokens a conversation starts with.
  const ids = tokenizer.hasChatTemplate
    ? tokenizer.encode(tokenizer.renderChat(messages, { awaitsReply: true }))
    : [...tokenizer.opening(), ...tokenizer.encode(text)];
  return { text, ids: bos === undefined || ids[0] === bos ? ids : [bos, ...ids] };
}

/** For a GGUF, llama.cpp's. For a folder, transformers', and the special tokens that llama.cpp knows to end a turn. */
export async function stopTokensOf(model: Model, tokenizer: Tokenizer): Promise<Set<number>> {
  if (model.gguf) return new Set(new GgufTokenizer(model.gguf).stops);
  const generated = tokenIdsIn(await companionJson(model, 'generation_config.json'), 'eos_token_id');
  const declared = generated.length > 0 ? generated : tokenIdsIn(model.config, 'eos_token_id');
  if (!tokenizer.exists) return new Set(declared);
  const { special, added } = await readTokenizerSettings(model);
  const names = added.map(({ content }) => content);
  const ends = [special.eos_token ?? [], stopsByName(names).map((index) => itemAt(names, index))].flat();
  const named = ends.map((name) => tokenizer.encode(name)).filter((ids) => ids.length === 1);
  return new Set([...declared, ...named.flat()]);
}

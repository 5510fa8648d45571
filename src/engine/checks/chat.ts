/** Faults that show only in conversation: a chat template that does not render, and a reply that does not end. */

import { companionJson } from '../../checkpoint/companions';
import { GgufTokenizer } from '../../loading/gguf-tokenizer';
import type { Model } from '../../loading/model';
import { readTokenizerSettings, tokenIdsIn } from '../../loading/tokenizer-settings';
import { readTokens, tokenizerFileOf } from '../../loading/vocabulary';
import { isAdded } from '../../model/text/vocabulary';
import { quote } from '../../protocol/command-line';
import { report } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { templateKey } from '../../protocol/metadata';
import { sampleConversations } from '../metadata/conversations';
import { renderTemplate } from '../../model/text/chat-template';
import { markSpecialTokens } from '../metadata/vocabulary';

/** What a GGUF and a folder both say about conversations, and how each is mended. */
interface Chat {
  tokens: string[];
  types: number[];
  special: Partial<Record<string, string>>;
  templates: Map<string, string>;
  /** The ids at which the model's runtime ends a reply. */
  stops: number[];
  /** Those that the model names as stop tokens anywhere, with the place. */
  declared: [id: number, place: string][];
  /** Continues "… is no stop token". */
  runtime: string;
  /** Is asked for each lost token in turn. */
  addStop(id: number): string;
  replaceTemplate(name: string): string;
}

/** How model makers spell the end of a turn. */
const MARKER = /^(<[|｜][^\s<>]{1,40}[|｜]>|<end_of_turn>)/;

const REPLY = 'There are eight.';

export async function chatProblems(model: Model): Promise<Problem[]> {
  const messages = await findFaults(model).catch((error: unknown) => {
    const { kind, message } = report(error);
    const cause = kind === 'internal' ? `Its tokenizer cannot be read: ${message}.` : message;
    return [`The stop tokens and chat templates of ${model.path} were not checked. ${cause}`];
  });
  return messages.map((message) => ({ severity: 'warning', message }));
}

async function findFaults(model: Model): Promise<string[]> {
  const chat = model.gguf ? chatOfGguf(model.path, new GgufTokenizer(model.gguf)) : await chatOfFolder(model);
  const faults: string[] = [];
  const lost = new Map<number, string>();
  for (const [name, template] of chat.templates) {
    const subject = `The chat template ${name === 'default' ? '' : `"${name}" `}of ${model.path}`;
    const trial = tryConversations(chat, name, template);
    if ('fault' in trial) {
      const doubt = trial.isCertain
        ? ''
        : ' It may need variables or parts of Jinja that Quantlens lacks, so try it in your runtime first.';
      faults.push(`${subject} does not render: ${trial.fault}.${doubt} ${chat.replaceTemplate(name)}`);
      continue;
    }
    const end = chat.tokens.length > 0 ? unheededEnd(chat, trial.afterReply) : undefined;
    if (typeof end === 'number') lost.set(end, `${subject} ends a reply with`);
    else if (end)
      faults.push(
        `${subject} ends a reply with ${end}, which is not a token of the model, so replies may run on. The template may be another model's. ${chat.replaceTemplate(name)}`,
      );
  }
  // An adapter alone lacks its base's stop tokens.
  if (model.adapter?.path === model.path) return faults;
  for (const [id, place] of chat.declared) {
    if (chat.stops.includes(id) || lost.has(id) || !isAdded(chat.types[id])) continue;
    lost.set(id, `${place} of ${model.path} lists`);
  }
  for (const [id, lead] of lost)
    faults.push(
      `${lead} ${chat.tokens[id]} (${id}), which is no stop token ${chat.runtime}, so replies run on. ${chat.addStop(id)}`,
    );
  return faults;
}

/** What follows the assistant's words, where they end the conversation and where the user goes on. */
function tryConversations(
  { special }: Chat,
  name: string,
  template: string,
): { afterReply: string[] } | { fault: string; isCertain: boolean } {
  const usual = { bos_token: special.bos_token ?? '', eos_token: special.eos_token ?? '' };
  const faults: string[] = [];
  for (const { variables } of sampleConversations(templateKey(name))) {
    const turns = variables.messages.map((turn) =>
      turn.role === 'assistant' ? { ...turn, content: REPLY } : turn,
    );
    // The templates of models that see images may take content only as a list of parts.
    const inParts = turns.map((turn) => ({ ...turn, content: [{ type: 'text', text: turn.content }] }));
    for (const messages of [turns, inParts]) {
      const render = (own: unknown[], prompts: boolean): ReturnType<typeof renderTemplate> =>
        renderTemplate(template, {
          ...special,
          ...usual,
          ...variables,
          messages: own,
          add_generation_prompt: prompts,
        });
      const whole = render(messages, true);
      if ('text' in whole) {
        const texts = [render(messages.slice(0, -1), false), whole].flatMap((own) =>
          'text' in own ? own.text : [],
        );
        return { afterReply: texts.flatMap((text) => text.split(REPLY)[1] ?? []) };
      }
      faults.push(whole.fault.replace(/\.$/, ''));
      if (whole.isFinal) return { fault: String(faults.at(-1)), isCertain: true };
    }
  }
  return { fault: String(faults[0]), isCertain: false };
}

/** The token that ends a reply, unless one of those after it stops generation. Text, if it only looks like a token. */
function unheededEnd({ tokens, types, stops }: Chat, afterReply: string[]): number | string | undefined {
  const special = new Map<string, number>();
  tokens.forEach(
    (token, id) => token.trim() && (isAdded(types[id]) || stops.includes(id)) && special.set(token, id),
  );
  const runs = afterReply.map((text) => {
    const pieces = markSpecialTokens(text, special).filter((piece) => piece.text.trim());
    const plain = pieces.findIndex(({ token }) => token === undefined);
    return pieces.slice(0, plain < 0 ? undefined : plain).flatMap(({ token }) => token ?? []);
  });
  if (runs.flat().some((id) => stops.includes(id))) return undefined;
  const marker = afterReply.map((text) => MARKER.exec(text.trimStart())?.[0]).find(Boolean);
  if (marker && !special.has(marker)) return tokens.includes(marker) ? tokens.indexOf(marker) : marker;
  return runs.flat()[0];
}

function chatOfGguf(file: string, tokenizer: GgufTokenizer): Chat {
  const { tokens, types, special, templates, stops, listedStops = [] } = tokenizer;
  const shell = process.platform === 'win32' ? 'powershell' : 'posix';
  const command = `quantlens metadata ${quote(file, shell)}`;
  const free = ['eos', 'eot', 'eom'].filter((role) => !((tokenizer.idOf(role) ?? -1) in tokens));
  return {
    tokens,
    types,
    special,
    templates,
    stops,
    declared: listedStops.map((id) => [id, 'tokenizer.ggml.eos_token_ids']),
    runtime: 'to llama.cpp',
    addStop(id) {
      const role = free.shift();
      return role
        ? `Mend it with: ${command} --set tokenizer.ggml.${role}_token_id=${id} --out NEW.gguf`
        : 'The file has no id to spare for it, so give it as a stop word with each request.';
    },
    replaceTemplate: (name) =>
      `Replace it with: ${command} --chat-template ${quote(name === 'default' ? 'FILE' : `${name}=FILE`, shell)} --out NEW.gguf`,
  };
}

async function chatOfFolder(model: Model): Promise<Chat> {
  const settings = await readTokenizerSettings(model);
  const generation = await companionJson(model, 'generation_config.json');
  const configured = tokenIdsIn(model.config, 'eos_token_id');
  const stops = generation ? tokenIdsIn(generation, 'eos_token_id') : configured;
  // A vocabulary takes a while, and has nothing to settle without a template or a second list of stop tokens.
  const isNeeded = settings.templates.size > 0 || configured.some((id) => !stops.includes(id));
  const { tokens, types } =
    isNeeded && tokenizerFileOf(model) ? await readTokens(model, settings) : { tokens: [], types: [] };
  const mended = [...stops];
  return {
    tokens,
    types,
    special: settings.special,
    templates: settings.templates,
    stops,
    declared: configured.map((id) => [id, '"eos_token_id" in the config']),
    runtime: 'to transformers',
    addStop(id) {
      mended.push(id);
      return `Set "eos_token_id" to [${mended.join(', ')}] in ${generation ? 'generation_config.json' : 'config.json'}.`;
    },
    replaceTemplate: (name) =>
      `Save a sound one in that folder as ${name === 'default' ? 'chat_template' : `additional_chat_templates/${name}`}.jinja.`,
  };
}

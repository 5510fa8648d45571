/** What a chat template is tried on. */

import path from 'node:path';

import type { Json } from '../../checkpoint/checkpoint';
import { isJsonObject, readText } from '../../checkpoint/files';
import { badInput, report } from '../../protocol/errors';
import { type ConversationChoice, SAMPLE_MESSAGES, templateName } from '../../protocol/metadata';

export interface Conversation {
  /** The messages, with any tools and switches such as `enable_thinking`. */
  variables: Json & { messages: Json[] };
  /** How it differs from the plain sample. */
  note?: string;
}

const SAMPLE_TOOL = {
  type: 'function',
  function: {
    name: 'count_bits',
    description: 'Count the bits in a unit of storage.',
    parameters: {
      type: 'object',
      properties: { unit: { type: 'string', description: 'A unit, such as byte.' } },
      required: ['unit'],
    },
  },
};

/** To try in turn: sound templates refuse a system message, as Gemma 2's does, or need tools or documents. */
export function sampleConversations(key: string): Conversation[] {
  const messages = SAMPLE_MESSAGES;
  const withTool = { variables: { messages, tools: [SAMPLE_TOOL] }, note: 'with a sample tool' };
  const documents = [{ title: 'Bytes', text: 'A byte has eight bits.' }];
  return [
    ...(templateName(key) === 'tool_use' ? [withTool] : []),
    { variables: { messages } },
    {
      variables: { messages: messages.slice(1) },
      note: 'without the system message, which this template refuses',
    },
    withTool,
    { variables: { messages, documents }, note: 'with a sample document' },
  ];
}

/** Nothing, if the user has given none. */
export async function readConversation({
  file,
  text,
}: ConversationChoice): Promise<Conversation | undefined> {
  const json = file === undefined ? text : await readText(path.resolve(file));
  if (json === undefined) return undefined;
  const subject = file ?? 'The conversation';
  const form = 'Give a list such as [{"role": "user", "content": "Hi"}], or an object with such "messages".';
  let parsed: unknown;
  try {
    parsed = JSON.parse(json);
  } catch (error) {
    throw badInput(`${subject} is not valid JSON (${report(error).message}). ${form}`);
  }
  const variables = isJsonObject(parsed) ? parsed : { messages: parsed };
  const { messages } = variables;
  const isMessage = (item: unknown): item is Json => isJsonObject(item) && typeof item.role === 'string';
  if (Array.isArray(messages) && messages.length > 0 && messages.every(isMessage))
    return { variables: { ...variables, messages } };
  throw badInput(`${subject} does not hold messages that each have a "role". ${form}`);
}

/** What a row of a data set holds, in the shapes that data sets are published in. */

type Fields = Record<string, unknown>;
export type Message = Fields & { role: string };

export type RowContent = { ids: number[] } | { text: string } | Conversation;

export interface Conversation {
  messages: Message[];
  /** The schemas of those that it may call. */
  tools?: unknown[];
}

/** In order of preference. */
const TEXTS = ['text', 'content', 'document', 'article', 'code', 'sentence', 'body'];
const CONVERSATIONS = ['messages', 'conversations', 'conversation'];

/** Alpaca, Dolly, OpenOrca, GSM8K, FLAN and TRL spell one exchange in these ways. A request may join several. */
const SYSTEMS = ['system', 'system_prompt'];
const REQUESTS = ['instruction', 'prompt', 'question', 'problem', 'query', 'inputs', 'input', 'context'];
const REPLIES = ['output', 'response', 'completion', 'chosen', 'solution', 'answer', 'targets'];

/** The only fields that are looked at, unless a row has just one. */
export const ROW_FIELDS = [
  'input_ids',
  ...TEXTS,
  ...CONVERSATIONS,
  ...SYSTEMS,
  'history',
  'tools',
  ...REQUESTS,
  ...REPLIES,
];

/** ShareGPT's names for those who speak. */
const ROLES = new Map([
  ['human', 'user'],
  ['gpt', 'assistant'],
  ['chatgpt', 'assistant'],
  ['bing', 'assistant'],
  ['bard', 'assistant'],
  ['function_call', 'assistant'],
  ['observation', 'tool'],
]);

const isFields = (value: unknown): value is Fields =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

const isGiven = (value: unknown): boolean => value !== null && value !== undefined;

/** Throws with the reason, if the row is of no use. */
export function contentOf(row: unknown): RowContent {
  if (typeof row === 'string') return { text: row };
  if (Array.isArray(row)) return isFields(row[0]) ? { messages: messagesOf(row) } : { ids: idsOf(row) };
  if (!isFields(row)) throw new Error(`it is ${String(row)}, not a text or an object`);

  if (Array.isArray(row.input_ids)) return { ids: idsOf(row.input_ids) };
  if (typeof row.text === 'string') return { text: row.text };
  const [system] = stringsIn(row, SYSTEMS);
  const turns = conversationIn(row) ?? exchangeIn(row);
  if (turns) {
    const lacksSystem = system && turns[0]?.role !== 'system';
    const messages = lacksSystem ? [{ role: 'system', content: system }, ...turns] : turns;
    return Array.isArray(row.tools) ? { messages, tools: row.tools } : { messages };
  }

  // A row whose "text" is null has no text, whatever else it has.
  const text = 'text' in row ? undefined : otherText(row);
  if (text !== undefined) return { text };
  const empty = ROW_FIELDS.find((key) => key in row && !isGiven(row[key]));
  throw new Error(
    empty
      ? `its "${empty}" is null`
      : 'it needs "text", "messages" or "input_ids", or the fields of Alpaca or ShareGPT',
  );
}

function otherText(row: Fields): string | undefined {
  const values = Object.values(row);
  const candidates = [
    ...TEXTS.map((key) => row[key]),
    ...stringsIn(row, REQUESTS),
    ...(values.length === 1 ? values : []),
  ];
  return candidates.find((value) => typeof value === 'string');
}

const stringsIn = (row: Fields, keys: string[]): string[] =>
  keys.map((key) => row[key]).filter((value): value is string => typeof value === 'string' && value !== '');

/** Parquet gives 64-bit integers as bigints. */
function idsOf(list: unknown[]): number[] {
  const ids = list.map((id) => (typeof id === 'bigint' ? Number(id) : id));
  if (ids.every((id): id is number => typeof id === 'number' && Number.isInteger(id) && id >= 0)) return ids;
  throw new Error('"input_ids" must be a flat list of whole numbers');
}

function conversationIn(row: Fields): Message[] | undefined {
  const whole = CONVERSATIONS.map((key) => row[key]).find(isGiven);
  // A table may keep a conversation as JSON in one cell.
  const listed: unknown = typeof whole === 'string' && /^\[\s*\{/.test(whole) ? JSON.parse(whole) : whole;
  if (Array.isArray(listed)) return messagesOf(listed);

  // TRL splits a conversation in two. A preferred answer may also repeat its prompt.
  const turnsIn = (part: unknown): Message[] => (Array.isArray(part) ? messagesOf(part) : []);
  const prompt = turnsIn(row.prompt);
  const reply = turnsIn(row.completion ?? row.chosen);
  const turns = reply[0]?.role === 'assistant' || reply.length === 0 ? [...prompt, ...reply] : reply;
  return turns.length > 0 ? turns : undefined;
}

function exchangeIn(row: Fields): Message[] | undefined {
  const requests = stringsIn(row, REQUESTS);
  const [reply] = stringsIn(row, REPLIES);
  if (requests.length === 0 || !reply) return undefined;
  const history = Array.isArray(row.history) ? (row.history as unknown[]).flat() : [];
  const earlier = history.every((turn) => typeof turn === 'string') ? history : [];
  return [...earlier, [...new Set(requests)].join('\n\n'), reply].map((content, index) => ({
    role: index % 2 === 0 ? 'user' : 'assistant',
    content,
  }));
}

function messagesOf(turns: unknown[]): Message[] {
  if (turns.length === 0) throw new Error('its conversation is empty');
  return turns.map((turn) => {
    // A table gives every turn every field, and a template asks only whether a field is there.
    const given = Object.entries(isFields(turn) ? turn : {}).filter(([, value]) => isGiven(value));
    const { from, value, role = from, content = value, ...rest }: Fields = Object.fromEntries(given);
    if (typeof role !== 'string' || (content === undefined && !rest.tool_calls))
      throw new Error('a turn needs "role" and "content", or "from" and "value"');
    return { ...rest, role: ROLES.get(role) ?? role, content: joinParts(content ?? '') };
  });
}

/** The template of a text model takes a string, where some data sets have a list of typed parts. */
function joinParts(content: unknown): unknown {
  if (!Array.isArray(content)) return content;
  const texts = content.map((part) => (isFields(part) ? part.text : undefined));
  return texts.every((text) => typeof text === 'string') ? texts.join('') : content;
}

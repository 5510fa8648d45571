/** A conversation as a GGUF's chat template renders it, and what is amiss in that. */

import type { ChatPreview, MetadataProblem } from '../../protocol/metadata';
import { someOf } from '../../protocol/wording';
import { type Conversation, sampleConversations } from './conversations';
import { renderTemplate } from '../../model/text/chat-template';
import { markSpecialTokens, specialTokens, tokenNamedBy, tokensIn, type Values } from './vocabulary';

/** How model makers spell their special tokens. */
const MARKER = /<[|｜][^\s<>]{1,40}[|｜]>|<(?:start|end)_of_turn>/g;

/** Our renderer lacks a few things that Jinja has, such as dictionaries with numbers for keys. */
const WAYS_OUT = 'Mend the template; or, if your runtime renders it, write it with --allow-unrendered.';

interface Trial {
  preview?: ChatPreview;
  problems: MetadataProblem[];
}

/** Renders the user's conversation, or else the first sample that the template accepts. */
export function tryTemplate(values: Values, key: string, own?: Conversation): Trial {
  const failure = (message: string): Trial => ({ problems: [{ severity: 'error', key, message }] });
  const source = values.get(key)?.decode();
  if (typeof source !== 'string') return failure(`${key} is not a string. Set it as one.`);
  const usual = {
    bos_token: tokenNamedBy(values, 'tokenizer.ggml.bos_token_id') ?? '',
    eos_token: tokenNamedBy(values, 'tokenizer.ggml.eos_token_id') ?? '',
    add_generation_prompt: true,
  };
  const faults: string[] = [];
  for (const conversation of own ? [own] : sampleConversations(key)) {
    const rendering = renderTemplate(source, { ...usual, ...conversation.variables });
    if ('text' in rendering) return previewOf(values, key, rendering.text, conversation);
    const fault = rendering.fault.replace(/\.$/, '');
    if (rendering.isFinal) return failure(`${key} does not render: ${fault}. ${WAYS_OUT}`);
    faults.push(fault);
  }
  return failure(
    `${key} does not render ${own ? 'the' : 'the sample'} conversation: ${faults[0]}. ${WAYS_OUT}`,
  );
}

function previewOf(values: Values, key: string, text: string, { variables, note }: Conversation): Trial {
  const pieces = markSpecialTokens(text, specialTokens(values));
  const problems: MetadataProblem[] = [];
  const warn = (message: string): void => void problems.push({ severity: 'warning', key, message });

  const question = variables.messages.findLast(({ role }) => role === 'user')?.content;
  if (typeof question === 'string' && !text.includes(question.trim()))
    warn(`${key} leaves the user's last message out of the prompt.`);
  const plain = pieces.filter(({ token }) => token === undefined);
  const strays = new Set(plain.flatMap((piece) => piece.text.match(MARKER) ?? []));
  if (strays.size > 0 && tokensIn(values).length > 0)
    warn(
      `${key} writes ${someOf([...strays])}, which the vocabulary does not have as special, so the model reads ordinary text there. The template may be another model's.`,
    );
  return { preview: { key, text, pieces, note }, problems };
}

/** llama.cpp ends a reply at a GGUF's eos, eot and eom ids, and at tokens that it knows by their text. */

const ENDS = [
  ...['<|endoftext|>', '<|end_of_text|>', '</s>', '<eos>', '[EOS]', '<｜end▁of▁sentence｜>', '[e~['],
  ...['<|eot_id|>', '<|im_end|>', '<|end|>', '<end_of_turn>', '<end_of_utterance>', '<turn|>'],
  ...['<EOT>', '_<EOT>', '[EOT]', '<|eom_id|>', '<|tool_response>'],
  ...['<|return|>', '<|call|>', '<|calls|>', '<|flush|>'],
];

/** The ids of those that it knows by their text. */
export function stopsByName(tokens: readonly string[]): number[] {
  const names = new Set(ENDS);
  const found = new Map<string, number>();
  tokens.forEach((token, id) => names.has(token) && found.set(token, id));
  // In gpt-oss and Solar, this one ends a message within a reply.
  const hasCalls = found.has('<|call|>') || found.has('<|calls|>');
  if (hasCalls && (found.has('<|return|>') || found.has('<|flush|>'))) found.delete('<|end|>');
  // In Gemma 4, this one is an HTML tag.
  if (found.has('<|tool_response>')) found.delete('</s>');
  return [...found.values()];
}

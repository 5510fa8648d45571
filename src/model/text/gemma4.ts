/** Gemma 4's kind of GGUF tokenizer: SentencePiece's tokens, merged by rank within a line or a run of line ends. */

/** Control tokens that a GGUF calls user-defined, so that llama.cpp prints them for its parser of thoughts and tool calls. */
export const VISIBLE_TOKENS = new Set([
  ...['<|channel>', '<channel|>', '<|tool_call>', '<tool_call|>'],
  ...['<|tool_response>', '<tool_response|>', '<|"|>'],
]);

/** Under this kind, llama.cpp adds no space before the text and never merges a line end with anything else. */
export const suitsGemma4 = (modelType: string, tokens: string[], prefixesSpace: boolean): boolean =>
  modelType.startsWith('gemma4') && !prefixesSpace && !tokens.some((token) => /\n[^\n]|[^\n]\n/.test(token));

/** What a model takes of a machine's memory while a runtime serves one sequence from it. */

/** Without `context`, a fit is for this many tokens, or for as many as the model was made for if those are fewer. */
export const USUAL_CONTEXT = 8192;

/** All but the weights. It follows from the architecture alone. */
export interface Overhead {
  /** As it is written in a sentence, such as "vLLM". */
  runtime: string;
  /** In tokens. */
  context: number;
  /** Of the KV cache, and those that the runtime has for this model. */
  kvType: string;
  kvTypes: string[];
  /** The KV cache, with the states of recurrent layers. */
  kvBytes: number;
  /** Activations, logits and whatever else the runtime reserves. */
  bufferBytes: number;
  /** What the figures assume, and how far they can be trusted. */
  basis: string;
  /** The words that give the runtime's command this context and type. */
  options: string[];
}

export interface Footprint extends Overhead {
  /** The weight files, and any copies that the runtime makes of them. */
  weightBytes: number;
  totalBytes: number;
  /** The recipe's `fit`, and what is left of it, which is negative if the model does not fit. */
  limitBytes?: number;
  spareBytes?: number;
}

/** "8k" is 8192. */
export function parseContext(text: string): number | undefined {
  const [, digits, kilo] = /^(\d+)(k)?$/i.exec(text.trim()) ?? [];
  return Number(digits) * (kilo ? 1024 : 1) || undefined;
}

export const LONGEST_CONTEXT = 2 ** 24;

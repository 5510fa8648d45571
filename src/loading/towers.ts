/** The stacks of numbered layers in a checkpoint, as told by its names, and which of them is a language model's decoder. */

import { greatest, group } from 'd3-array';

import { countParameters, folderName, type Model, type ModelWeight } from './model';

/** `model.encoder.layers.3.fc1.weight` is the module `fc1` in layer 3 of `model.encoder.layers`. */
export interface LayerName {
  stack: string;
  layer: number;
  module: string;
}

export interface Tower {
  stack: string;
  /** The only stack has none, nor has a language model's decoder. */
  title?: string;
  weights: (LayerName & { weight: ModelWeight })[];
}

export const DRAFT_LAYER = 'Draft layer';

/** The first that matches a stack's name gives its title. Towers are listed in this order. GGUF says `v`, `a`, `enc` and `dec`. */
const TITLES: [title: string, words: RegExp][] = [
  [DRAFT_LAYER, /\b(mtp|nextn)/],
  ['Vision tower', /vision|visual|image|^v\./],
  ['Audio tower', /audio|speech|^a\./],
  ['Text tower', /\btext_(model|encoder)\.encoder/],
  ['Encoder', /encoder\b|^enc\./],
  ['Decoder', /decoder\b|^dec\./],
];

/** Some heads and embeddings have numbered parts. */
const NO_LAYERS = /embed|head|classifier/;

/** A language model's embedding and head. BERT and its kin say `embeddings.word_embeddings`. */
const VOCABULARY =
  /(\b(embed_tokens(_per_layer)?|wte|embed_(in|out)|tok_embeddings|token_embd|lm_head|(backbone|model)\.embeddings?)|^(transformer\.)?word_embeddings|^output)\.weight$/;

export const isVocabulary = (weight: ModelWeight): boolean => VOCABULARY.test(folderName(weight));

export function parseLayerName(name: string): LayerName | undefined {
  const [, stack, layer, module] = /^(.+?)\.(\d+)\.(?!weight$)(.+?)(?:\.weight)?$/.exec(name) ?? [];
  return stack && module ? { stack, layer: Number(layer), module } : undefined;
}

const titleOf = (stack: string): string | undefined => TITLES.find(([, words]) => words.test(stack))?.[0];

/** The part of a stack's name that tells it from others, such as `vision_tower`. Loading may rename the rest. */
export function keywordOf(stack: string): string | undefined {
  const words = TITLES.find(([, own]) => own.test(stack))?.[1];
  const parts = stack.split('.');
  return words && (parts.find((part) => words.test(part)) ?? parts[0]);
}

/** The decoder comes first, and an encoder before the decoder that reads it. */
export function findTowers(model: Model): { towers: Tower[]; decoder?: Tower } {
  const inLayers = model.weights.flatMap((weight) => {
    const name = isMatrixOrStack(weight) ? parseLayerName(folderName(weight)) : undefined;
    return name && !NO_LAYERS.test(name.stack) ? { ...name, weight } : [];
  });
  const stacks = [...group(inLayers, ({ stack }) => stack)].map(([stack, weights]): Tower => ({
    stack,
    weights,
    title: titleOf(stack),
  }));
  const found = decoderAmong(stacks, model);
  const decoder = found && { ...found, title: undefined };
  const rank = ({ title }: Tower): number => TITLES.findIndex(([own]) => own === title);
  const others = stacks
    .filter((tower) => tower !== found)
    .sort((a, b) => rank(a) - rank(b) || sizeOf(b) - sizeOf(a));
  const titled = others.map((tower) => ({
    ...tower,
    title: stacks.length > 1 ? distinctTitle(tower, others) : undefined,
  }));
  return { towers: decoder ? [decoder, ...titled] : titled, decoder };
}

/** Any other tensor of three dimensions or more is a convolution. */
function isMatrixOrStack({ name, dimensions }: ModelWeight): boolean {
  const isStack = dimensions.length === 3 && /expert|_exps|moe\./.test(name);
  return isStack || (dimensions.length === 2 && name.endsWith('.weight'));
}

const sizeOf = ({ weights }: Tower): number => countParameters(weights.map(({ weight }) => weight));

function decoderAmong(stacks: Tower[], { config, weights }: Model): Tower | undefined {
  const candidates = stacks.filter(({ title }) => !title || title === 'Decoder');
  const largest = greatest(candidates, sizeOf);
  if (!largest || config?.is_encoder_decoder === true || !weights.some(isVocabulary)) return undefined;
  // A speech model may call the tower beside its language model an encoder.
  const readsEncoder =
    stacks.some(({ title }) => title === 'Encoder') && !/language_model|llm/.test(largest.stack);
  return readsEncoder ? undefined : largest;
}

/** Of the stacks that would share a title the largest keeps it. The others go by their own names. */
function distinctTitle({ stack, title }: Tower, largestFirst: Tower[]): string {
  if (title && largestFirst.find((other) => other.title === title)?.stack === stack) return title;
  const words = stack.replace(/^model\.|\.(layers?|blocks?)$/g, '').replace(/[._]/g, ' ');
  return words.charAt(0).toUpperCase() + words.slice(1);
}

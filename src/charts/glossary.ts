/** Terms that explain themselves on hover. */

import { HEAVY_KL, SLIGHT_KL } from '../protocol/card';

const GLOSSARY: [term: RegExp, meaning: string][] = [
  [
    /\bKL\b/,
    `KL divergence: how far the quantized model's predictions lie from the original's. Zero is no change; under ${SLIGHT_KL} is slight, and over ${HEAVY_KL} is heavy.`,
  ],
  [
    /\bFisher\b/,
    "Fisher information: how sharply the model's predictions change when a weight does. Where it is high, rounding costs most.",
  ],
  [/\bsaliency\b/i, "Saliency: how much a weight matters to the model's output."],
  [
    /\bHessian\b/,
    "Hessian: the products of a layer's inputs over a text, which tell how an error in its weights reaches its output.",
  ],
  [
    /\bperplexity\b/i,
    'Perplexity: how many tokens the model is in effect guessing between. Lower is better.',
  ],
  [
    /\b(true bits|bits per weight)\b/i,
    'True bits: all that is stored for each weight, scales, zero points and codebooks included.',
  ],
  [/\brelative error\b/i, 'Relative error: the RMS of the error over the RMS of the weights.'],
  [
    /\bexpert usage\b/i,
    "Expert usage: the share of a text's tokens that the router sends to an expert. Each token goes to several.",
  ],
  [
    /\bKV cache\b/,
    'KV cache: what the model keeps of each token while it generates. It grows with the context.',
  ],
  [/\bRMS\b/, 'RMS: the root of the mean square, which is the typical magnitude.'],
  [/\bkurtosis\b/i, 'Kurtosis: how heavy the tails are. Normal data has 3.'],
  [/\bcodepoints\b/i, 'Codepoints: the values that a format can store, before scaling.'],
  [/\bPareto\b/, 'Pareto front: the candidates that no other beats on both size and damage.'],
];

/** What the terms in a label mean, a line each. */
export const meaningsIn = (label: string): string =>
  GLOSSARY.flatMap(([term, meaning]) => (term.test(label) ? meaning : [])).join('\n');

/** Why a folder's tensors stay in floats, and a warning if that is much of the model. */

import { greatest, rollups } from 'd3-array';

import { countParameters, holdsFloats, type Model, type ModelWeight } from '../loading/model';
import { takesOnlyStacks } from '../loading/stacks';
import { DRAFT_LAYER, isVocabulary } from '../loading/towers';
import type { Problem } from '../protocol/inspection';
import { formatPercent } from '../protocol/wording';
import type { TensorPlan } from '../runtimes/writer';

/** Shares of all weights. Every tool keeps a language model's embedding and head, so those count only towards the second. */
const SURPRISING_SHARE = 0.05;
const LARGE_SHARE = 1 / 3;

/** A projection of a tower beside a language model's decoder. Runtimes take a draft layer in floats. */
export const isBesideDecoder = (weight: ModelWeight): boolean =>
  !weight.role &&
  !!weight.place?.tower &&
  weight.place.tower !== DRAFT_LAYER &&
  weight.dimensions.length === 2 &&
  holdsFloats(weight);

const isStack = ({ place, dimensions }: ModelWeight): boolean => !!place && dimensions.length === 3;

export function whyKept({ knowsLayers, isDecoder }: Model, weight: ModelWeight): string {
  const { place, dimensions } = weight;
  if (isStack(weight)) return 'a stack of experts that is not taken apart';
  if (!knowsLayers) return 'not a matrix of floats';
  if (weight.whyKept) return weight.whyKept;
  if (place?.tower) return `part of the ${place.tower.toLowerCase()}`;
  if (place) return 'a gate of one number for each head, which runtimes keep in floats';
  if (isDecoder) return "not one of the decoder's linear layers";
  return dimensions.length > 2 ? 'a convolution or a table' : 'not a linear module of a layer';
}

/** `kept` are the items that nothing in the recipe asked to keep. */
export function unquantizedProblems(model: Model, kept: TensorPlan[]): Problem[] {
  const weights = kept
    .map(({ weight }) => weight)
    .filter((weight) => weight.dimensions.length > 1 && holdsFloats(weight));
  const shareOf = (some: ModelWeight[]): number => countParameters(some) / countParameters(model.weights);
  const surprising = model.isDecoder ? weights.filter((weight) => !isVocabulary(weight)) : weights;
  const isMuch = shareOf(surprising) > SURPRISING_SHARE || shareOf(weights) > LARGE_SHARE;
  // However few they are, they are what the user expects to shrink.
  if (!isMuch && !weights.some(isStack)) return [];

  const kinds = rollups(weights, shareOf, kindOf)
    .sort(([, a], [, b]) => b - a)
    .filter(([, share], index) => index === 0 || share >= 0.01)
    .map(([kind, share]) => `${kind} (${formatPercent(share)})`);
  const advice = [
    weights.some(isStack) &&
      takesOnlyStacks(model.modelType) &&
      'transformers loads the experts of this family only as stacks of floats.',
    weights.some(isBesideDecoder) && 'To round the towers too, add --set towers=true.',
    '--dry-run lists every tensor.',
  ];
  const message = `${formatPercent(shareOf(weights))} of the weights of ${model.path} stay unquantized: ${kinds.join(', ')}. The bits per weight do not count them. ${advice.filter(Boolean).join(' ')}`;
  const largest = greatest(weights, (weight) => countParameters([weight]));
  return [{ severity: 'warning', message, tensor: largest?.name }];
}

function kindOf(weight: ModelWeight): string {
  if (isStack(weight)) return 'stacks of experts';
  if (weight.place?.tower) return `the ${weight.place.tower.toLowerCase()}`;
  if (weight.dimensions.length > 2) return 'convolutions';
  return isVocabulary(weight) || /embed|\bwpe\b|^shared\./.test(weight.name)
    ? 'embeddings and heads'
    : 'other matrices';
}

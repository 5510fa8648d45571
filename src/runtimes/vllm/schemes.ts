/** The pairs of weight and activation formats that vLLM 0.32 has a scheme for, in compressed-tensors. */

import type { Outline } from '../../checkpoint/checkpoint';
import { type Format, hasGlobalScale, hasZeroPoints } from '../../formats/format';
import { findWeight } from '../../loading/model';
import { itemAt } from '../../protocol/lists';
import { isExpert, type Limit } from '../runtime';

/** A format in compressed-tensors' terms. */
interface Kind {
  type: 'int' | 'fp8' | 'mxfp8' | 'nvfp4' | 'mxfp4';
  bits: number;
  isSymmetric: boolean;
  /** What shares a scale. A row of activations is a token. */
  scaled: 'tensor' | 'row' | 'group' | 'tile';
  group: number;
}

interface Pair {
  weights: Kind;
  input?: Kind & { isStatic: boolean };
  isOfExpert: boolean;
}

function typeOf(format: Format): Kind['type'] {
  if (format.element.family !== 'float') return 'int';
  if (format.element.bits === 4) return hasGlobalScale(format) ? 'nvfp4' : 'mxfp4';
  return format.scale === 'e8m0' ? 'mxfp8' : 'fp8';
}

function kindOf(format: Format): Kind {
  const { rows, columns } = format.block;
  const inRows = columns === Infinity ? 'row' : 'group';
  return {
    type: typeOf(format),
    bits: format.element.bits,
    isSymmetric: !hasZeroPoints(format),
    scaled: rows === 1 ? inRows : rows === Infinity ? 'tensor' : 'tile',
    group: columns,
  };
}

const pairOf = ({ parts, input }: Outline, isOfExpert: boolean): Pair => ({
  weights: kindOf(itemAt(parts, 0).format),
  input: input && { ...kindOf(input.format), isStatic: input.isStatic },
  isOfExpert,
});

const when =
  (holds: (pair: Pair) => boolean): Limit['applies'] =>
  ({ weight, outline }) =>
    !!outline && holds(pairOf(outline, isExpert(weight)));

const isInt8 = ({ type, bits, isSymmetric }: Kind): boolean => type === 'int' && bits === 8 && isSymmetric;

const isPerToken = ({ input }: Pair): boolean => input?.scaled === 'row' && !input.isStatic;

function isW8A8(pair: Pair): boolean {
  const { weights, input, isOfExpert } = pair;
  if (!isInt8(weights) || input?.type !== 'int' || input.bits !== 8) return false;
  if (isOfExpert) return weights.scaled === 'row' && isPerToken(pair);
  return weights.scaled !== 'group' && (isPerToken(pair) || input.isStatic);
}

function isFp8(pair: Pair): boolean {
  const { weights, input, isOfExpert } = pair;
  if (weights.type !== 'fp8' || input?.type !== 'fp8') return false;
  if (weights.scaled === 'tile') return !input.isStatic;
  // An expert's activations are scaled as its weights are.
  return !isOfExpert || input.scaled === weights.scaled;
}

const isW4A8OnHopper = (pair: Pair): boolean =>
  pair.weights.type === 'int' &&
  pair.weights.bits === 4 &&
  pair.weights.isSymmetric &&
  pair.weights.group === 128 &&
  pair.input?.type === 'fp8' &&
  isPerToken(pair);

/** Packed integers under integer activations. Int8 is not packed there. */
const isForHumming = ({ weights, input, isOfExpert }: Pair): boolean =>
  !isOfExpert &&
  weights.type === 'int' &&
  !isInt8(weights) &&
  weights.scaled !== 'tensor' &&
  input?.type === 'int' &&
  input.isSymmetric &&
  input.scaled !== 'tensor';

function isMicroscaled({ weights, input }: Pair): boolean {
  if (weights.type === 'nvfp4' || weights.type === 'mxfp8') return input?.type === weights.type;
  return (
    weights.type === 'mxfp4' &&
    input?.scaled !== 'tensor' &&
    ['mxfp4', 'mxfp8', 'fp8'].includes(input?.type ?? '')
  );
}

const takesActivations = (pair: Pair): boolean =>
  [isW8A8, isFp8, isW4A8OnHopper, isForHumming, isMicroscaled].some((matches) => matches(pair));

const isGroupedInt8 = ({ weights }: Pair): boolean => isInt8(weights) && weights.scaled === 'group';

export const VLLM_LIMITS: Limit[] = [
  {
    applies: when(({ weights }) => weights.type === 'fp8' && weights.scaled === 'group'),
    clause: 'has no scheme for FP8 in groups',
    wayOut: 'Use fp8, which has a scale for each row',
  },
  {
    applies: when(({ weights, input, isOfExpert }) => isOfExpert && weights.type === 'fp8' && !input),
    clause: 'has no scheme for FP8 experts without FP8 activations',
    wayOut: 'Add --activations fp8, or use int8',
  },
  {
    applies: when(({ weights, input }) => weights.type === 'int' && weights.scaled === 'tensor' && !input),
    clause: 'has no scheme for integer weights with one scale, unless the activations are quantized too',
    wayOut: 'Use a scale for each row or group, as int8 and int4 have',
  },
  {
    applies: when((pair) => isGroupedInt8(pair) && !!pair.input),
    clause: 'has no scheme for int8 weights in groups with quantized activations',
    wayOut: 'Use int8, which has a scale for each row',
  },
  {
    applies: when((pair) => pair.weights.type === 'nvfp4' && !!pair.input && !isMicroscaled(pair)),
    clause: 'takes NVFP4 weights only alone or with NVFP4 activations',
    wayOut: 'Use --activations nvfp4, or none',
  },
  {
    applies: when(
      (pair) =>
        !!pair.input && pair.weights.type !== 'nvfp4' && !isGroupedInt8(pair) && !takesActivations(pair),
    ),
    clause: 'has no scheme for these weights with these activations',
    wayOut: 'Use int8, fp8, nvfp4 or mxfp4 for both, or leave the activations in floats',
  },
  {
    applies: ({ name, outline }, model) =>
      !!outline?.rotations?.length && !!findWeight(model, name.replace(/weight$/, 'bias')),
    clause: 'cannot rotate the input of a layer that has a bias',
    wayOut: 'Use a method without a rotation, such as gptq',
  },
  {
    applies: ({ weight, outline }) => !!outline?.rotations?.length && isExpert(weight),
    clause: 'does not rotate the inputs of experts',
    wayOut: 'Use a method without a rotation, such as gptq',
  },
];

/** Those of Marlin, the kernel that every recent NVIDIA GPU has. */
export const MARLIN_GROUPS = [128, 64, 32];

export const VLLM_CAUTIONS: Limit[] = [
  {
    applies: when(({ weights, input }) => weights.type === 'mxfp4' && !input),
    clause:
      'rounds the activations of MXFP4 weights to FP4 too on Blackwell GPUs, so the KL of the weights alone understates the damage',
    wayOut: 'Measure with compare --activations mxfp4, or use nvfp4',
  },
  {
    applies: when(({ weights, isOfExpert }) => weights.type === 'mxfp4' && !isOfExpert),
    clause: 'loads MXFP4 outside experts, where SGLang does not',
    wayOut: 'For SGLang, use nvfp4 or int4',
  },
  {
    applies: ({ outline }) => !!outline?.rotations?.length,
    clause: 'refuses a stored rotation under tensor parallelism',
    wayOut: 'Serve it on one GPU, or use a method without a rotation',
  },
  {
    applies: when(
      ({ weights }) =>
        weights.type === 'int' && weights.scaled === 'group' && !MARLIN_GROUPS.includes(weights.group),
    ),
    clause: 'has its usual kernel, Marlin, only for groups of 32, 64 and 128, and may find no other',
    wayOut: 'Use one of those, or block=row',
  },
  {
    applies: when(({ weights }) => weights.type === 'fp8' && weights.scaled === 'tensor'),
    clause:
      'rounds FP8 weights with one scale a second time as it fuses them, to the largest scale among them',
    wayOut: 'Use fp8, which has a scale for each row',
  },
  {
    applies: when(isW4A8OnHopper),
    clause: 'takes int4 weights with FP8 activations only on Hopper GPUs',
    wayOut: 'For other GPUs, leave the activations in floats',
  },
  {
    applies: when(isForHumming),
    clause: 'takes packed integer weights with integer activations only through the Humming kernels, on CUDA',
    wayOut: 'Without those, use int8 for both, or leave the activations in floats',
  },
];

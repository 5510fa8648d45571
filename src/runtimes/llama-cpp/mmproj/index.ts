/** The mmproj: the second GGUF of a multimodal model, with the towers that turn images and sounds into embeddings. */

import { encodeMetadata } from '../../../checkpoint/containers/gguf/values';
import { planGguf } from '../../../checkpoint/containers/gguf/writer';
import type { FilePlan } from '../../../checkpoint/containers/writer';
import { folderName, type Model, type ModelWeight } from '../../../loading/model';
import { badInput } from '../../../protocol/errors';
import { PLAIN_FILE_TYPES, QUANTIZATION_VERSION } from '../types';
import { gemma3 } from './gemma3';
import { gemma4 } from './gemma4';
import { gemma4Unified } from './gemma4-unified';
import { pixtral } from './pixtral';
import type { Projector } from './projector';
import { qwen3vl } from './qwen3vl';
import { EMBEDDING, readSource } from './source';
import { type FloatType, matchTensors, type MmprojTensor, parameterOf } from './tensors';

const PROJECTORS = [gemma3, gemma4, gemma4Unified, qwen3vl, pixtral];

export interface Mmproj {
  type: FloatType;
  file: FilePlan;
  tensors: MmprojTensor[];
  warning?: string;
}

const projectorOf = ({ modelType }: Model): Projector | undefined =>
  PROJECTORS.find(({ modelTypes }) => modelType !== undefined && modelTypes.includes(modelType));

const bareName = (weight: ModelWeight): string => folderName(weight).replace(/^model\./, '');

/** The tensors that belong in its mmproj, if its projector is known. */
export function mmprojWeights(model: Model): ModelWeight[] {
  const towers = projectorOf(model)?.towers;
  return model.weights.filter(
    (weight) => towers?.test(bareName(weight)) && !weight.name.endsWith('inv_freq'),
  );
}

export const isMultimodal = (model: Model): boolean =>
  mmprojWeights(model).length > 0 ||
  model.weights.some(({ place }) => /^(Vision|Audio) /.test(place?.tower ?? ''));

/** It reads headers and configs, and throws a `Failure` for towers that it cannot convert. */
export async function planMmproj(model: Model, askedType?: FloatType): Promise<Mmproj> {
  const projector = projectorOf(model);
  const weights = mmprojWeights(model);
  if (!projector || weights.length === 0)
    throw badInput(
      `Quantlens does not know the projector of ${model.path}. It knows those of ${PROJECTORS.flatMap(({ modelTypes }) => modelTypes).join(', ')}. Try llama.cpp's convert_hf_to_gguf.py --mmproj.`,
    );
  const source = await readSource(model);
  const { metadata, modules, warning } = await projector.convert(source);
  const parameters = weights.map((weight) =>
    parameterOf(weight, projector.shorten?.(bareName(weight)) ?? bareName(weight)),
  );
  if (EMBEDDING in modules) parameters.push(parameterOf(source.embedding, EMBEDDING));

  const type = askedType ?? ownType(weights);
  const tensors = matchTensors(model.path, parameters, modules, type);
  const values = encodeMetadata({
    'general.architecture': 'clip',
    'general.type': 'mmproj',
    'general.name': model.name,
    'general.file_type': PLAIN_FILE_TYPES[type],
    'general.quantization_version': QUANTIZATION_VERSION,
    ...metadata,
  });
  return { type, file: planGguf(new Map(values), tensors), tensors, warning };
}

/** As the converter's `--outtype auto`: the 16 bits that the towers were saved in, or else F16. */
const ownType = (weights: ModelWeight[]): FloatType =>
  weights.some((weight) => weight.kind === 'dense' && weight.dimensions.length > 1 && weight.dtype === 'BF16')
    ? 'BF16'
    : 'F16';

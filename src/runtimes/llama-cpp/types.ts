/** What llama.cpp calls a model, a format and a planned tensor. */

import type { Dtype } from '../../checkpoint/containers/dtypes';
import { type GgmlName, isGgmlName } from '../../formats/ggml';
import { type Mix, MIXES, mixNamed } from '../../formats/mixes';
import { parseFormat } from '../../formats/names';
import type { Model } from '../../loading/model';
import { badInput, badUsage } from '../../protocol/errors';
import type { TensorPlan } from '../writer';

export const QUANTIZATION_VERSION = 2;
export const PLAIN_FILE_TYPES: Partial<Record<Dtype, number>> = { F32: 0, F16: 1, BF16: 32 };

export function ggufNameOf({ path, modelType, ggufName }: Model): string {
  if (ggufName) return ggufName;
  const cause = modelType
    ? `is of the architecture ${modelType}, for which Quantlens cannot write GGUF`
    : 'has no config with a model_type, so it cannot become a GGUF';
  throw badInput(`${path} ${cause}. Write a model folder instead.`);
}

export const ggufTypeOf = ({ outline, dtype }: TensorPlan): GgmlName | Dtype =>
  [outline?.parts[0]?.format.record?.name].find(isGgmlName) ?? dtype;

/** In an override or on a menu. The name of a mix stands for its main type, unless a type has that name too. */
export function typeNamed(format: string): GgmlName {
  const { type } = mixFor(format);
  const name = format.trim().toLowerCase();
  return isGgmlName(name) ? name : type;
}

export function mixFor(format: string): Mix {
  const mix = mixNamed(format.trim().toLowerCase());
  if (mix) return mix;
  parseFormat(format);
  throw badUsage(
    `GGUF cannot hold ${format}. Its formats are f32, f16, bf16, ${Object.keys(MIXES).join(', ')}.`,
  );
}

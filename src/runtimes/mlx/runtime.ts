import type { Model, ModelWeight } from '../../loading/model';
import { mlxMemory } from '../folder/memory';
import type { Runtime } from '../runtime';
import { mlxFamilyOf, whyNoMlxModel } from './families';
import { affineMenu, mlxFormatNamed } from './formats';
import { isBareRouter, MLX_LIMITS, mlxFaults } from './requirements';
import { mlxFolder } from './writer';

/** Equal for the experts of one stack. Gate, up and down are three stacks. */
const stackOf = ({ module }: ModelWeight): string | undefined =>
  module?.expert === undefined ? undefined : module.gguf.name;

/** Why mlx-lm takes a parameter only in floats. */
export function whyFloats(weight: ModelWeight, model: Model): string | undefined {
  const { module, dimensions } = weight;
  if (dimensions.length !== 2 || (module?.kind !== 'linear' && module?.kind !== 'embedding'))
    return 'MLX quantizes only linear modules and embeddings';
  if (module.gguf.pieces) return 'mlx-lm cuts it in two as it loads it, and would round one half anew';
  return isBareRouter(weight, model) ? 'mlx-lm takes the routers of this family only in floats' : undefined;
}

export const mlx: Runtime = {
  name: 'mlx',
  title: 'MLX',
  label: 'MLX, on a Mac',
  description: 'A folder for mlx-lm or LM Studio: 2 to 8 bits in groups, MXFP4, MXFP8 or NVFP4',
  writer: mlxFolder,
  formats: ['uint4', 'uint8', 'uint6', 'uint5', 'uint3', 'uint2', 'mxfp4', 'nvfp4', 'mxfp8'],
  defaultFormat: () => 'uint4',
  formatNamed: mlxFormatNamed,
  menu: affineMenu,
  command: (out) => ['mlx_lm.chat', '--model', out],
  memory: mlxMemory,
  refuses: whyNoMlxModel,
  knows: (model) => !!mlxFamilyOf(model),
  layout: 'mlx',
  otherLayouts: ['safetensors', 'gpt-oss', 'fp8', 'compressed-tensors', 'gptq', 'awq', 'bitnet'],
  faults: mlxFaults,
  limits: MLX_LIMITS,
  formatGroup: stackOf,
};

import { holdsWithFloatScales, isPacked } from '../checkpoint/layouts/compressed-tensors/writer';
import { hasGlobalScale, hasZeroPoints } from '../formats/format';
import { takesOnlyStacks } from '../loading/stacks';
import { transformersMemory } from './folder/memory';
import {
  dtypeOnLoad,
  isReadOnLoad,
  isReshapedOnLoad,
  refusesStacks,
  scaleTypeFor,
} from './folder/transformers';
import { compressedTensorsMenu } from './folder/menu';
import { targetFaults } from './folder/targets';
import { compressedTensorsFolder } from './folder/writer';
import { hasFormat, isExpert, quantizedExpert, type Runtime } from './runtime';

const NO_MODEL_TYPE = {
  clause: 'builds a model from the "model_type" of its config.json, and finds none',
  wayOut: 'Put the config that was saved with these weights beside them',
};

export const transformers: Runtime = {
  name: 'transformers',
  title: 'transformers',
  label: 'transformers',
  description: 'A compressed-tensors folder, for any kind of model: INT4, INT8, FP8, NVFP4 or MXFP4',
  writer: compressedTensorsFolder,
  formats: ['uint4', 'int4', 'nvfp4', 'mxfp4', 'fp8', 'int8'],
  // It cannot load experts that have zero points.
  defaultFormat: ({ weights }) =>
    weights.some(({ place }) => place?.expert !== undefined) ? 'int4' : 'uint4',
  menu: compressedTensorsMenu,
  calibratesCache: true,
  refuses: ({ modelType }) => (modelType ? undefined : NO_MODEL_TYPE.clause),
  layout: 'compressed-tensors',
  otherLayouts:
    `safetensors pytorch gguf gptq awq bitsandbytes fp8 gpt-oss aqlm quanto quark fp_quant eetq higgs hqq
    fbgemm_fp8 torchao bitnet vptq spqr auto-round sinq`.split(/\s+/),
  faults: (model) => [...(model.modelType ? [] : [NO_MODEL_TYPE]), ...targetFaults(model)],
  command: (out) => ['transformers', 'serve', out],
  memory: transformersMemory,
  limits: [
    {
      applies: ({ outline }) => !!outline?.rotations?.length,
      clause: 'would ignore the rotation',
      wayOut: 'Leave out the rotation, or run it in vLLM',
    },
    {
      applies: ({ name, outline }, model) => !!outline && isReshapedOnLoad(model, name),
      clause: 'splits or joins some matrices of this family as it loads them, and can do that only in floats',
      wayOut: 'Keep those with an override, or dequantize the result',
    },
    {
      applies: ({ weight, outline }, model) => !!outline && isPacked(outline) && isReadOnLoad(model, weight),
      clause: 'fails on packed weights as it initializes layers of this family',
      wayOut: 'Use fp8:block=row, which is not packed, or dequantize the result',
    },
    {
      applies: ({ weight, outline }, model) =>
        isExpert(weight) && !!outline && takesOnlyStacks(model.modelType),
      clause: 'loads the experts of this family only as stacks of floats',
      wayOut: 'Keep the experts with an override, or dequantize the result',
    },
    {
      applies: ({ weight }, model) =>
        !!weight.place && weight.dimensions.length === 3 && refusesStacks(model),
      clause: 'cannot load stacks of experts in a quantized model of this family',
      wayOut: 'Dequantize the result',
    },
    {
      applies: (tensor, model) => {
        const scaleType = scaleTypeFor(model);
        return (
          !!scaleType &&
          hasFormat(tensor, (format) => holdsWithFloatScales(format) && format.scale !== scaleType)
        );
      },
      clause: "fails on scales of another dtype than the model's wherever it renames a tensor",
      wayOut: "Give each format the model's dtype, as in int4:scale=f32",
    },
    {
      applies: quantizedExpert(hasZeroPoints),
      clause: 'cannot load experts that have zero points',
      wayOut: 'Use a symmetric format, such as int4',
    },
    {
      applies: quantizedExpert(hasGlobalScale),
      clause: 'would load the experts without their global scale, thousands of times too large',
      wayOut: 'Use mxfp4 or int4',
    },
    {
      applies: quantizedExpert(({ block }) => block.rows > 1 && block.rows < Infinity),
      clause: 'cannot load experts that are scaled in tiles',
      wayOut: 'Use fp8:block=row',
    },
    {
      applies: ({ weight, outline }) =>
        isExpert(weight) && !!outline?.input && outline.parts[0]?.format.element.name === 'int8',
      clause: 'would leave out experts that are stored as plain bytes, as int8 with quantized activations is',
      wayOut: 'Use fp8 for weights and activations',
    },
    {
      applies: ({ weight, outline }) => isExpert(weight) && !outline && !weight.stack,
      clause: 'would leave out experts that are kept in floats, one matrix each, beside quantized layers',
      wayOut: 'Quantize the experts too',
    },
    {
      applies: (tensor, model) =>
        hasFormat(tensor, ({ element }) => element.name === 'e2m1') &&
        (dtypeOnLoad(model) ?? 'bf16') !== 'bf16',
      clause: 'decodes FP4 to bfloat16, and fails in a model of another dtype',
      wayOut: 'Use int4, or first convert the source with quantlens dequantize --dtype bf16',
    },
  ],
  // It decodes the experts of all layers by one scheme.
  formatGroup: (weight) => (isExpert(weight) ? 'experts' : undefined),
};

import { cacheSchemeOf, parseConfig } from '../../checkpoint/layouts/compressed-tensors/config';
import { canRun, type Model } from '../../loading/model';
import { vllmMemory } from '../folder/memory';
import { compressedTensorsMenu } from '../folder/menu';
import { quantizationOf, targetFaults } from '../folder/targets';
import { compressedTensorsFolder } from '../folder/writer';
import { type Breach, isExpert, type Runtime } from '../runtime';
import { VLLM_CAUTIONS, VLLM_LIMITS } from './schemes';

const namesItsClass = ({ config }: Model): boolean =>
  Array.isArray(config?.architectures) && config.architectures.length > 0;

const NO_CLASS = 'builds a model from the "architectures" of its config.json, and finds none';

function faultsOf(model: Model): Breach[] {
  const reordered = model.weights.find(({ entries }) =>
    entries.some(({ name }) => name.endsWith('.weight_g_idx')),
  );
  const cache = cacheSchemeOf(parseConfig(quantizationOf(model)));
  const faults = [
    !namesItsClass(model) && { clause: NO_CLASS, wayOut: 'Use the config that was saved with these weights' },
    reordered && {
      clause: 'no longer takes groups in activation order',
      wayOut: 'Quantize the original model again',
      tensor: reordered.name,
    },
    cache &&
      !(cache.type === 'float' && cache.num_bits === 8) && {
        clause: 'caches keys and values in no quantized format but FP8',
        wayOut: 'Quantize the original model again, with --kv fp8',
      },
  ];
  return [...faults.filter((fault) => !!fault), ...targetFaults(model)];
}

export const vllm: Runtime = {
  name: 'vllm',
  title: 'vLLM',
  label: 'vLLM or SGLang',
  description: 'A compressed-tensors folder, to serve: INT4, INT8, FP8, NVFP4 or MXFP4',
  writer: compressedTensorsFolder,
  formats: ['int4', 'uint4', 'nvfp4', 'mxfp4', 'fp8', 'int8'],
  defaultFormat: () => 'int4',
  menu: compressedTensorsMenu,
  calibratesCache: true,
  command: (out) => ['vllm', 'serve', out],
  memory: vllmMemory,
  isFor: ({ isDecoder }) => isDecoder,
  refuses: (model) => (namesItsClass(model) ? undefined : NO_CLASS),
  knows: canRun,
  layout: 'compressed-tensors',
  otherLayouts:
    `safetensors pytorch gptq awq fp8 modelopt gpt-oss fbgemm_fp8 fp_quant quark torchao auto-round`.split(
      ' ',
    ),
  faults: faultsOf,
  limits: VLLM_LIMITS,
  cautions: VLLM_CAUTIONS,
  formatGroup: (weight) => (isExpert(weight) ? `experts ${weight.role?.layer}` : weight.role?.fusedSet),
};

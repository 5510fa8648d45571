import { vllmMemory } from './folder/memory';
import { compressedTensorsFolder } from './folder/writer';
import { isExpert, type Runtime } from './runtime';

export const vllm: Runtime = {
  name: 'vllm',
  title: 'vLLM',
  label: 'vLLM or SGLang',
  description: 'A compressed-tensors folder, to serve: INT4, INT8, FP8, NVFP4 or MXFP4',
  writer: compressedTensorsFolder,
  formats: ['int4', 'uint4', 'nvfp4', 'mxfp4', 'fp8', 'int8'],
  defaultFormat: () => 'int4',
  command: (out) => ['vllm', 'serve', out],
  memory: vllmMemory,
  refuses: ({ isDecoder }) => (isDecoder ? undefined : 'generates text only with a decoder'),
  limits: [],
  formatGroup: (weight) => (isExpert(weight) ? `experts ${weight.role?.layer}` : weight.role?.fusedSet),
};

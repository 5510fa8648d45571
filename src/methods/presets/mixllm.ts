import type { Preset } from './preset';

export const mixllm: Preset = {
  name: 'mixllm',
  description: 'Eight bits for the output rows that matter most in the whole model, with clipping and GPTQ.',
  stages: { allocator: 'mixllm', scales: 'narrow', rounding: { name: 'gptq-blocks', inside: true } },
  formats: { format: 'uint4:scale=f16', activations: 'int8:block=64,scale=f32' },
};

import type { Preset } from './preset';

export const slimLlm: Preset = {
  name: 'slim-llm',
  description: 'A bit moved from the least to the most salient groups of columns, a range search, and GPTQ.',
  stages: { allocator: 'slim', scales: 'range', rounding: { name: 'gptq-blocks', inside: true } },
  formats: { format: 'uint3:scale=f16' },
};

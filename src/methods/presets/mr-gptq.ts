import type { Preset } from './preset';

export const mrGptq: Preset = {
  name: 'mr-gptq',
  description: 'Block rotations, searched scales and GPTQ, for FP4 weights and activations.',
  stages: { transforms: ['hadamard'], scales: 'shrink', rounding: 'gptq' },
  formats: { format: 'mxfp4', activations: 'mxfp4' },
};

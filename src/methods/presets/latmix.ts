import type { Preset } from './preset';

export const latmix: Preset = {
  name: 'latmix',
  description: 'Learned affine maps folded into the weights, then GPTQ, for FP4 weights and activations.',
  stages: { transforms: ['affine'], rounding: 'gptq' },
  formats: { format: 'mxfp4', activations: 'mxfp4' },
  variants: {
    paper: { transforms: [{ steps: 1000, batch: 8 }], calibration: { sequences: 256, length: 1024 } },
  },
};

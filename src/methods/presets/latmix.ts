import type { Preset } from './preset';

export const latmix: Preset = {
  name: 'latmix',
  description: 'Learned affine maps folded into the weights, then GPTQ, for FP4 weights and activations.',
  stages: { transforms: ['affine', 'centre'], scales: 'search', rounding: 'gptq' },
  formats: { format: 'mxfp4', activations: 'mxfp4' },
  variants: {
    paper: ({ transforms }) => ({
      transforms: [
        { steps: transforms.some(({ form }) => form === 'qr') ? 2500 : 1000, batch: 8, rate: 1e-4 },
        'centre',
      ],
      calibration: { sequences: 256, length: 1024 },
    }),
  },
};

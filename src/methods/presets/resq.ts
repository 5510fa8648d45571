import type { Preset } from './preset';

export const resq: Preset = {
  name: 'resq',
  description: 'Four bits for weights, activations, keys and values, and eight for the principal eighth.',
  stages: {
    transforms: ['resq'],
    scales: { name: 'shrink', steps: 80, stride: 0.01 },
    rounding: { name: 'gptq', reorder: false },
  },
  formats: {
    format: 'int4:block=row',
    activations: 'uint4:block=row,scale=f32',
    kv: 'uint4:block=row,scale=f16',
  },
  variants: { paper: { calibration: { sequences: 128, length: 2048 } } },
};

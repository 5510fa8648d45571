import type { Preset } from './preset';

export const serq: Preset = {
  name: 'serq',
  description: 'Flat, sorted inputs and a second slab over the largest, for 4-bit activations.',
  stages: { transforms: ['flatten'], rounding: { name: 'gptq', reorder: false }, residual: 'slab' },
  formats: { format: 'int4', activations: 'uint4:scale=f32' },
  variants: { paper: { calibration: { sequences: 128, length: 2048 } } },
};

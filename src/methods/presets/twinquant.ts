import type { Preset } from './preset';

export const twinquant: Preset = {
  name: 'twinquant',
  description: 'A 4-bit low-rank pair beside each weight, under learned rotations, for 4-bit activations.',
  stages: { transforms: ['smooth-turn'], residual: 'pair', tuning: 'twin' },
  formats: { format: 'int4', activations: 'int4:scale=f32' },
  variants: { paper: { tuning: { steps: 1000 }, calibration: { sequences: 128, length: 2048 } } },
};

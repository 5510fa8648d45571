import type { Preset } from './preset';

export const smoothquant: Preset = {
  name: 'smoothquant',
  description: 'Moves outliers from activations into weights, for 8-bit activations.',
  stages: { transforms: ['smoothquant'] },
  formats: { format: 'int8', activations: 'int8' },
};

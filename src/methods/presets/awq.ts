import type { Preset } from './preset';

export const awq: Preset = {
  name: 'awq',
  description: 'Protects the weights of large inputs by scaling, and clips each block.',
  stages: { transforms: ['awq'], scales: 'clip' },
};

import type { Preset } from './preset';

export const rosaq: Preset = {
  name: 'rosaq',
  description: 'The principal components of each input, with the largest kept in F16.',
  stages: { transforms: ['rosaq'] },
};

import type { Preset } from './preset';

export const coopq: Preset = {
  name: 'coopq',
  description: 'Three or four bits for each layer, by its Shapley value.',
  stages: { allocator: 'coopq' },
  formats: { format: 'uint4' },
};

import type { Preset } from './preset';

export const optimalFormats: Preset = {
  name: 'optimal-formats',
  description: 'An entropy-coded grid, with bits given to each tensor by its Fisher.',
  stages: { allocator: 'fisher' },
  formats: { format: 'grid4' },
};

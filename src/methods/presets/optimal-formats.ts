import type { Preset } from './preset';

export const optimalFormats: Preset = {
  name: 'optimal-formats',
  description: 'Bits for each tensor by its Fisher; by default, on an entropy-coded grid.',
  stages: { allocator: 'fisher' },
  formats: { format: 'grid4' },
};

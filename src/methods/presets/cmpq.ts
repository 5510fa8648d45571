import type { Preset } from './preset';

export const cmpq: Preset = {
  name: 'cmpq',
  description: 'A codebook of 2, 3 or 4 bits for each input channel, and two kinds of outlier.',
  stages: { allocator: 'cmpq', outliers: 'worst' },
  formats: { format: 'colmeans3:outliers=0.0005' },
};

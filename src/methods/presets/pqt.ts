import type { Preset } from './preset';

export const pqt: Preset = {
  name: 'pqt',
  description:
    'FP4, FP8 or FP12 for each tile, by Fisher. An adaptation: DiffFPQ itself learns the widths in training.',
  stages: { allocator: 'tiles' },
  formats: { format: 'e3m4:block=32x32,scale=e8m0' },
};

import type { Preset } from './preset';

export const shmq: Preset = {
  name: 'shmq',
  description: 'Four or eight bits for each input channel, sorted to suit static 8-bit activations.',
  stages: { allocator: 'shmq' },
  formats: {
    format: 'int4:block=32,scale=f16',
    activations: 'int8:block=32,scale=f32',
    staticActivations: true,
  },
};

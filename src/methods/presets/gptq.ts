import type { Preset } from './preset';

export const gptq: Preset = {
  name: 'gptq',
  description: 'Each column makes up for the rounding errors of those before it.',
  stages: { rounding: 'gptq' },
};

import type { Preset } from './preset';

export const qep: Preset = {
  name: 'qep',
  description: 'GPTQ towards a target that cancels error from the earlier layers.',
  stages: { target: 'qep', rounding: 'gptq' },
};

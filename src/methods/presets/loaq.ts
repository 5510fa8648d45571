import type { Preset } from './preset';

export const loaq: Preset = {
  name: 'loaq',
  description: "GPTQ towards a target that keeps the residual stream on the original's course.",
  stages: { target: 'loaq', rounding: 'gptq' },
};

import type { Preset } from './preset';

export const mxPtq: Preset = {
  name: 'mx-ptq',
  description: "AWQ's scaling and clipping, then GPTQ a block at a time, for microscaled integers.",
  stages: { transforms: ['awq'], scales: 'clip', rounding: 'gptq-blocks' },
  formats: { format: 'mxint4', activations: 'mxint8' },
};

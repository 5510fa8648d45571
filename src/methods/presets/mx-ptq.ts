import type { Preset } from './preset';

export const mxPtq: Preset = {
  name: 'mx-ptq',
  description: "AWQ's scaling, then GPTQ a block at a time, for microscaled integers.",
  stages: { transforms: ['awq'], rounding: 'gptq-blocks' },
  formats: { format: 'mxint4', activations: 'mxint8' },
};

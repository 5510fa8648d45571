import type { Preset } from './preset';

export const slimLlmPlus: Preset = {
  name: 'slim-llm-plus',
  description: "SliM-LLM's widths, with clipping learned layer by layer in place of GPTQ.",
  stages: { allocator: 'slim', tuning: 'clipping' },
  formats: { format: 'uint3:scale=f16' },
  variants: { paper: { tuning: { epochs: 50, rate: 0.01 }, calibration: { sequences: 128, length: 2048 } } },
};

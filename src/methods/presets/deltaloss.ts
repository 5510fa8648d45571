import type { Preset } from './preset';

export const deltaloss: Preset = {
  name: 'deltaloss',
  description: "SignRoundV2's choice of a format for each tensor, by gradient times error.",
  stages: { allocator: 'deltaloss' },
  formats: { format: 'uint4' },
};

import { hasZeroPoints } from '../../formats/format';
import type { Preset } from './preset';

export const neuqi: Preset = {
  name: 'neuqi',
  description: 'The best scale and real zero point of each block, then GPTQ. For 2 and 3 bits.',
  stages: { scales: 'neuqi', rounding: 'gptq' },
  formats: { format: 'uint3' },
  adapt: (format) => (hasZeroPoints(format) ? { ...format, offset: 'f16' } : format),
};

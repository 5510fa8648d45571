import { type Preset, withSignedScales } from './preset';

export const signroundV2: Preset = {
  name: 'signround-v2',
  description:
    'Searched scales, then rounding learned layer by layer. With a budget, DeltaLoss chooses the formats.',
  stages: { scales: 'signed', tuning: 'signs' },
  formats: { format: 'int4' },
  spends: 'deltaloss',
  adapt: withSignedScales,
  variants: { paper: { tuning: { steps: 200, batch: 8 }, calibration: { sequences: 128, length: 2048 } } },
};

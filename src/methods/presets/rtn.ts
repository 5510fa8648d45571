import type { Preset } from './preset';

export const rtn: Preset = {
  name: 'rtn',
  description: 'Round each weight to the nearest value. Needs no text.',
  stages: {},
};

import type { Method } from '../pipeline';
import { roundToNearest } from '../rounding/nearest';
import { fitByMoments } from '../scales/moments';

export const rtn: Method = {
  name: 'rtn',
  description: 'Round each weight to the nearest value. Needs no text.',
  fitScales: fitByMoments,
  round: roundToNearest,
};

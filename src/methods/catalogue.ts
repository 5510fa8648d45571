/** Every stage, by the slot of a recipe that it goes in. */

import { gptq, gptqBlocks } from './rounding/gptq';
import { nearest } from './rounding/nearest';
import { clip } from './scales/clipping';
import { minmax } from './scales/moments';
import { neuqi } from './scales/neuqi';
import { search, shrink, usual } from './scales/search';
import { loaq, qep } from './targets/correction';
import { dct, hadamard, rotation } from './transforms/rotations';
import { awq, smoothquant } from './transforms/scaling';
import { distill } from './tuning/distillation';

export const STAGES = {
  transforms: [smoothquant, awq, hadamard, dct, rotation],
  target: [qep, loaq],
  scales: [usual, minmax, search, shrink, clip, neuqi],
  rounding: [nearest, gptq, gptqBlocks],
  tuning: [distill],
};

export type Slot = keyof typeof STAGES;

export const SLOTS = Object.keys(STAGES) as Slot[];

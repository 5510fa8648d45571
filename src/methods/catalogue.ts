/** Every stage, by the slot of a recipe that it goes in. */

import { cmpq } from './allocation/cmpq';
import { coopq } from './allocation/coopq';
import { deltaloss } from './allocation/deltaloss';
import { errorAllocator, fisherAllocator } from './allocation/fisher';
import { mixllm } from './allocation/mixllm';
import { shmq } from './allocation/shmq';
import { slim } from './allocation/slim';
import { lloyd, shapeSearch, usualCodebook } from './codebooks';
import { largest, worst } from './outliers';
import { gptq, gptqBlocks } from './rounding/gptq';
import { nearest } from './rounding/nearest';
import { clip, narrow } from './scales/clipping';
import { minmax } from './scales/moments';
import { neuqi } from './scales/neuqi';
import { factor, range, shrink } from './scales/ratios';
import { search, usual } from './scales/search';
import { loaq, qep } from './targets/correction';
import { dct, hadamard, rotation } from './transforms/rotations';
import { awq, smoothquant } from './transforms/scaling';
import { distill } from './tuning/distillation';
import { qat } from './tuning/qat';

export const STAGES = {
  transforms: [smoothquant, awq, hadamard, dct, rotation],
  allocator: [fisherAllocator, deltaloss, coopq, slim, cmpq, shmq, mixllm, errorAllocator],
  target: [qep, loaq],
  outliers: [largest, worst],
  codebook: [usualCodebook, lloyd, shapeSearch],
  scales: [usual, minmax, search, factor, range, shrink, clip, narrow, neuqi],
  rounding: [nearest, gptq, gptqBlocks],
  tuning: [distill, qat],
};

export type Slot = keyof typeof STAGES;

export const SLOTS = Object.keys(STAGES) as Slot[];

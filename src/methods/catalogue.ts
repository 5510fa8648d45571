/** Every stage, by the slot of a recipe that it goes in. */

import { cmpq } from './allocation/cmpq';
import { coopq } from './allocation/coopq';
import { deltaloss } from './allocation/deltaloss';
import { errorAllocator, fisherAllocator } from './allocation/fisher';
import { mixllm } from './allocation/mixllm';
import { shmq } from './allocation/shmq';
import { slim } from './allocation/slim';
import { tiles } from './allocation/tiles';
import { lloyd, shapeSearch, usualCodebook } from './codebooks';
import { largest, worst } from './outliers';
import { pair, slab } from './residuals';
import { gptq, gptqBlocks } from './rounding/gptq';
import { nearest } from './rounding/nearest';
import { clip, narrow } from './scales/clipping';
import { minmax } from './scales/moments';
import { neuqi } from './scales/neuqi';
import { factor, range, shrink, signed } from './scales/ratios';
import { search, usual } from './scales/search';
import { loaq, qep } from './targets/correction';
import { affine } from './transforms/affine';
import { centre } from './transforms/centring';
import { resq, rosaq } from './transforms/principal';
import { dct, hadamard, rotation } from './transforms/rotations';
import { awq, flatten, smoothquant, smoothTurn } from './transforms/scaling';
import { learnedClipping } from './tuning/clipping';
import { distill } from './tuning/distillation';
import { qat } from './tuning/qat';
import { signs } from './tuning/signs';
import { twin } from './tuning/twin/training';

export const STAGES = {
  transforms: [smoothquant, awq, hadamard, dct, rotation, rosaq, resq, flatten, smoothTurn, affine, centre],
  allocator: [fisherAllocator, deltaloss, coopq, slim, cmpq, shmq, mixllm, tiles, errorAllocator],
  target: [qep, loaq],
  outliers: [largest, worst],
  codebook: [usualCodebook, lloyd, shapeSearch],
  scales: [usual, minmax, search, factor, range, shrink, clip, narrow, neuqi, signed],
  rounding: [nearest, gptq, gptqBlocks],
  residual: [slab, pair],
  tuning: [signs, learnedClipping, twin, distill, qat],
};

export type Slot = keyof typeof STAGES;

export const SLOTS = Object.keys(STAGES) as Slot[];

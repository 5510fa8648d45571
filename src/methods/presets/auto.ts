import { blockOf } from '../../formats/catalogue';
import { granule } from '../../formats/format';
import { parseFormat } from '../../formats/names';
import { type Preset, withSignedScales } from './preset';

/** Far more than the papers': what is left of the KL comes from rare tokens, whose inputs the Hessian has not seen. */
const DAMPING = { damping: 0.05, shrinkage: 1.25 };

const SMOOTHING = { name: 'smoothquant', inner: true };

/** The benchmark's section `stages` measures what each of these adds. */
export const auto: Preset = {
  name: 'auto',
  description: 'The least damage for a runtime and a size: the best stages, stacked.',
  stages: {
    target: { name: 'loaq', ...DAMPING },
    scales: 'search',
    rounding: { name: 'gptq', ...DAMPING, search: true },
  },
  formats: { format: 'int4' },
  adapt: withSignedScales,
  remixes: true,
  transformsFor({ scale, element }) {
    if (element.bits > 4) return [];
    // A power of two is so coarse a scale that one outlier costs its whole block.
    return scale === 'e8m0' ? [[SMOOTHING, 'hadamard'], [SMOOTHING]] : [[SMOOTHING]];
  },
  // What compressed-tensors holds.
  menu: (format) => [
    format,
    ...(granule(format) > 16 ? [{ ...format, block: blockOf(granule(format) / 2) }] : []),
    parseFormat('int8'),
  ],
  variants: {
    quick: { target: 'none', calibration: { sequences: 8 } },
    thorough: {
      calibration: { sequences: 128 },
      rounding: { outputs: 32 },
      // It has not been seen to repay its time, so it waits for a user to give it epochs.
      tuning: { name: 'distill', loss: 'kl', epochs: 0, rate: 3e-4 },
    },
  },
};

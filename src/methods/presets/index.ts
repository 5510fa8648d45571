import { badUsage } from '../../protocol/errors';
import { didYouMean } from '../../protocol/wording';
import { awq } from './awq';
import { gptq } from './gptq';
import { loaq } from './loaq';
import { mrGptq } from './mr-gptq';
import { mxPtq } from './mx-ptq';
import { neuqi } from './neuqi';
import type { Preset } from './preset';
import { qep } from './qep';
import { rtn } from './rtn';
import { smoothquant } from './smoothquant';

export const PRESETS: Preset[] = [rtn, gptq, awq, qep, loaq, neuqi, smoothquant, mxPtq, mrGptq];

export function presetNamed(name = rtn.name): Preset {
  const preset = PRESETS.find((known) => known.name === name.toLowerCase());
  if (preset) return preset;
  const names = PRESETS.map((known) => known.name);
  throw badUsage(
    `There is no method "${name}".${didYouMean(name, names)} The methods are: ${names.join(', ')}.`,
  );
}

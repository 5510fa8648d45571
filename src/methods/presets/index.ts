import { badUsage } from '../../protocol/errors';
import { didYouMean } from '../../protocol/wording';
import { awq } from './awq';
import { cmpq } from './cmpq';
import { coopq } from './coopq';
import { deltaloss } from './deltaloss';
import { gptq } from './gptq';
import { loaq } from './loaq';
import { mixllm } from './mixllm';
import { mrGptq } from './mr-gptq';
import { mxPtq } from './mx-ptq';
import { neuqi } from './neuqi';
import { optimalFormats } from './optimal-formats';
import type { Preset } from './preset';
import { qep } from './qep';
import { rtn } from './rtn';
import { shmq } from './shmq';
import { slimLlm } from './slim-llm';
import { smoothquant } from './smoothquant';

export const PRESETS: Preset[] = [
  rtn,
  gptq,
  awq,
  qep,
  loaq,
  neuqi,
  smoothquant,
  mxPtq,
  mrGptq,
  optimalFormats,
  deltaloss,
  coopq,
  slimLlm,
  cmpq,
  shmq,
  mixllm,
];

export function presetNamed(name = rtn.name): Preset {
  const preset = PRESETS.find((known) => known.name === name.toLowerCase());
  if (preset) return preset;
  const names = PRESETS.map((known) => known.name);
  throw badUsage(
    `There is no method "${name}".${didYouMean(name, names)} The methods are: ${names.join(', ')}.`,
  );
}

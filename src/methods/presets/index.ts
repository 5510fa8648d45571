import { badUsage } from '../../protocol/errors';
import { didYouMean } from '../../protocol/wording';
import { auto } from './auto';
import { awq } from './awq';
import { cmpq } from './cmpq';
import { coopq } from './coopq';
import { deltaloss } from './deltaloss';
import { gptq } from './gptq';
import { latmix } from './latmix';
import { loaq } from './loaq';
import { mixllm } from './mixllm';
import { mrGptq } from './mr-gptq';
import { mxPtq } from './mx-ptq';
import { neuqi } from './neuqi';
import { optimalFormats } from './optimal-formats';
import { pqt } from './pqt';
import type { Preset } from './preset';
import { qep } from './qep';
import { resq } from './resq';
import { rosaq } from './rosaq';
import { rtn } from './rtn';
import { serq } from './serq';
import { shmq } from './shmq';
import { signroundV2 } from './signround-v2';
import { slimLlm } from './slim-llm';
import { slimLlmPlus } from './slim-llm-plus';
import { smoothquant } from './smoothquant';
import { twinquant } from './twinquant';

export const PRESETS: Preset[] = [
  auto,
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
  rosaq,
  resq,
  serq,
  twinquant,
  latmix,
  signroundV2,
  slimLlmPlus,
  pqt,
];

export function presetNamed(name = rtn.name): Preset {
  const preset = PRESETS.find((known) => known.name === name.toLowerCase());
  if (preset) return preset;
  const names = PRESETS.map((known) => known.name);
  throw badUsage(
    `There is no method "${name}".${didYouMean(name, names)} The methods are: ${names.join(', ')}.`,
  );
}

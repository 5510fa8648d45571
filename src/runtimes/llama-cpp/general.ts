/** The metadata that is neither architecture nor tokenizer: a model's name, size, origin, sampling and pooling. */

import path from 'node:path';

import { companionJson, parseModules } from '../../checkpoint/companions';
import type { Metadata } from '../../checkpoint/containers/gguf/values';
import { isJsonObject } from '../../checkpoint/files';
import { POOLINGS, SAMPLING } from '../../loading/gguf-keys';
import { countParameters, type Model } from '../../loading/model';
import { Failure } from '../../protocol/errors';
import { someOf } from '../../protocol/wording';
import { type Described, described, joined, under } from './described';
import { describeModelCard } from './model-card';

/** Settings of generation_config.json that change a reply and that GGUF has no key for, each with its value for "off". */
const UNSTATED_SAMPLING = {
  num_beams: 1,
  typical_p: 1,
  presence_penalty: 0,
  frequency_penalty: 0,
  no_repeat_ngram_size: 0,
  min_new_tokens: 0,
  epsilon_cutoff: 0,
  eta_cutoff: 0,
  stop_strings: null,
  bad_words_ids: null,
  sequence_bias: null,
  begin_suppress_tokens: null,
  forced_bos_token_id: null,
};

const UNITS = ['K', 'M', 'B', 'T'];

/** Towers and draft layers, which are not part of the language model. */
const BESIDE_DECODER = /(^|\.)(visual|vision_\w+|audio_\w+|multi_modal_projector|mtp)\./;

/** `family` is the `general.architecture`. */
export async function describeGeneral(model: Model, family: string): Promise<Described> {
  const leaveOut = (what: string) => (error: unknown) => {
    if (!(error instanceof Failure)) throw error;
    return described({}, `The GGUF leaves out ${what}. ${error.message}`);
  };
  return joined([
    described(under('general', { type: 'model', name: model.name, size_label: sizeLabel(model) })),
    await describeModelCard(model),
    await describeSampling(model).catch(leaveOut('the settings for sampling')),
    await describePooling(model, family).catch(leaveOut('the pooling')),
  ]);
}

/** The size in the model's name, such as `30B-A3B`, if that is near the truth; otherwise the count. */
function sizeLabel({ name, config, weights }: Model): string {
  const own = weights.filter((weight) => !BESIDE_DECODER.test(weight.name));
  const total = countParameters(own);
  const isSize = (part: string): boolean => {
    const [, prefix, number, unit] = /^(A|\d+X)?(\d+(?:\.\d+)?)([KMBT])$/.exec(part) ?? [];
    if (!unit) return false;
    // Otherwise it is a context length, such as 128K.
    const count = Number(number) * 1000 ** (UNITS.indexOf(unit) + 1);
    return prefix !== undefined || Math.abs(count - total) <= (7 / 8) * total;
  };
  for (const id of [config?._name_or_path, name]) {
    const parts =
      typeof id === 'string' ? path.basename(id).toUpperCase().replaceAll('_', '.').split('-') : [];
    const sizes = parts.slice(1).filter(isSize);
    if (sizes.length > 0) return sizes.join('-').replace('X', 'x');
  }

  const text = isJsonObject(config?.text_config) ? config.text_config : config;
  const experts = Number(text?.num_local_experts ?? text?.num_experts ?? text?.n_routed_experts);
  const routed = countParameters(own.filter((weight) => weight.name.includes('.experts.')));
  return experts > 0 && routed > 0
    ? `${experts}x${rounded(total - routed + routed / experts)}`
    : rounded(total);
}

/** To two digits at least: 1.0M, 135M. */
function rounded(count: number): string {
  const unit = Math.max(
    0,
    UNITS.findLastIndex((_, index) => count > 1000 ** (index + 1)),
  );
  const scaled = count / 1000 ** (unit + 1);
  return `${scaled.toFixed(Math.round(scaled) < 10 ? 1 : 0)}${UNITS[unit]}`;
}

async function describeSampling(model: Model): Promise<Described> {
  const generation = (await companionJson(model, 'generation_config.json')) ?? {};
  const metadata: Metadata = {};
  const left = Object.entries(UNSTATED_SAMPLING).flatMap(([key, off]) =>
    (generation[key] ?? off) === off ? [] : key,
  );
  for (const [name, { keys, type }] of Object.entries(SAMPLING)) {
    const key = keys.findLast((known) => (generation[known] ?? null) !== null);
    if (!key) continue;
    const value = generation[key];
    if (type === 'string' && typeof value === 'string') metadata[name] = value;
    else if (type === 'float' && typeof value === 'number') metadata[name] = { float: value };
    else if (type === 'signed' && Number.isInteger(value)) metadata[name] = { signed: Number(value) };
    else left.push(key);
  }
  return described(
    under('general.sampling', metadata),
    left.length > 0 &&
      `A GGUF cannot hold ${someOf(left, 8)} as ${path.join(model.path, 'generation_config.json')} has it. Set what you need when you run the model.`,
  );
}

/** Of a sentence-transformers model. llama.cpp normalizes an embedding unless it is told not to. */
async function describePooling(model: Model, family: string): Promise<Described> {
  const bytes = await model.companions.read('modules.json');
  if (!bytes) return described({});
  const modules = parseModules(bytes, path.join(model.path, 'modules.json'));
  const pooler = modules.find(({ type }) => type === 'Pooling');
  const settings = (pooler && (await companionJson(model, `${pooler.folder}/config.json`))) ?? {};
  const modes = [
    settings.pooling_mode ??
      Object.keys(settings).filter((key) => key.startsWith('pooling_mode_') && settings[key]),
  ].flat();
  const pooling = POOLINGS.find(
    ({ mode, flag }) => modes.length === 1 && (modes[0] === mode || modes[0] === flag),
  );

  const left = modules
    .filter(
      (module) => !['Transformer', 'Normalize'].includes(module.type) && !(module === pooler && pooling),
    )
    .map(({ folder }) => folder);
  const { prompts } = (await companionJson(model, 'config_sentence_transformers.json')) ?? {};
  return described(
    { [`${family}.pooling_type`]: pooling?.id },
    left.length > 0 &&
      `The GGUF leaves out ${someOf(left)} of ${model.path}, so its embeddings will differ. Write a model folder to keep every module.`,
    isJsonObject(prompts) &&
      Object.values(prompts).some(Boolean) &&
      `A GGUF cannot hold the prompts in config_sentence_transformers.json of ${model.path}. Put them before each text yourself.`,
  );
}

/** What a projector reads of a checkpoint, beside its towers. */

import path from 'node:path';

import type { Json } from '../../../checkpoint/checkpoint';
import { companionJson } from '../../../checkpoint/companions';
import { isJsonObject } from '../../../checkpoint/files';
import { findWeight, type Model, type ModelWeight } from '../../../loading/model';
import { Config } from '../../../model/config';
import { badInput, type Failure } from '../../../protocol/errors';

const IMAGE_SETTINGS = 'preprocessor_config.json';
const PROCESSOR_SETTINGS = 'processor_config.json';
export const COLOURS = 3;
export const EMBEDDING = 'embed_tokens';

/** A fault in these costs the mmproj alone, so it must not say that the model cannot be run. */
class Settings extends Config {
  constructor(
    private readonly shownAs: string,
    values: Json,
    private readonly prefix = '',
  ) {
    super(shownAs, values);
  }

  override refuse(key: string, reason: string): Failure {
    const value = this.has(key) ? JSON.stringify(this.raw(key)).slice(0, 80) : 'missing';
    return badInput(`${this.shownAs}: "${this.prefix}${key}" is ${value}, ${reason}.`);
  }

  perColour(key: string): Float32Array {
    const values = this.list(key);
    if (values.length === COLOURS && values.every((value) => typeof value === 'number'))
      return Float32Array.from(values);
    throw this.refuse(key, 'where a number for each of red, green and blue is needed');
  }
}

export interface Source {
  model: Model;
  /** The language model's. */
  embedding: ModelWeight;
  config: Settings;
  processor: Settings;
  /** A section of config.json. Releases leave out what transformers has as a default. */
  section(key: string, defaults?: Json): Settings;
}

export async function readSource(model: Model): Promise<Source> {
  const embedding = findWeight(model, `model.${EMBEDDING}.weight`);
  if (!embedding) throw badInput(`${model.path} has no ${EMBEDDING} for its towers to match.`);
  const file = path.join(model.folder ?? model.path, 'config.json');
  return {
    model,
    embedding,
    config: new Settings(file, { ...model.config }),
    processor: await readProcessor(model),
    section(key, defaults) {
      const values = model.config?.[key];
      return new Settings(file, { ...defaults, ...(isJsonObject(values) ? values : {}) }, `${key}.`);
    },
  };
}

/** transformers 5 saves the settings for images inside the processor's. */
async function readProcessor(model: Model): Promise<Settings> {
  const older = await companionJson(model, IMAGE_SETTINGS);
  const newer = await companionJson(model, PROCESSOR_SETTINGS);
  const nested = isJsonObject(newer?.image_processor) ? newer.image_processor : undefined;
  if (!older && !nested)
    throw badInput(
      `${model.path} has no ${IMAGE_SETTINGS}, nor an "image_processor" in ${PROCESSOR_SETTINGS}. Copy that file from the model that it was made from.`,
    );
  const file = path.join(model.folder ?? model.path, nested ? PROCESSOR_SETTINGS : IMAGE_SETTINGS);
  return new Settings(file, { ...older, ...newer, ...nested });
}

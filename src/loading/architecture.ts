/** From a checkpoint's config, wherever it keeps its text model, to that model's architecture. */

import path from 'node:path';

import type { Checkpoint } from '../checkpoint/checkpoint';
import type { Architecture } from '../model/architecture';
import { Config } from '../model/config';
import { familyOf, ggufNameIn } from '../model/families';
import { badInput, Failure } from '../protocol/errors';
import type { Model } from './model';

type Declared = Pick<Model, 'architecture' | 'ggufName'>;

/** A model that sees images too nests its decoder's config. Either level may say that the head is tied. */
function textConfigOf(config: Config): Config {
  if (!config.has('text_config')) return config;
  const text = config.section('text_config');
  return config.flag('tie_word_embeddings') ? text.withValues({ tie_word_embeddings: true }) : text;
}

/** Throws if the config is of no family, or has a value that we would not honour. */
export function architectureIn(config: Config): Architecture {
  return familyOf(config).architecture(textConfigOf(config), config);
}

export function readArchitecture({
  config: json,
  gguf,
  path: own,
}: Pick<Checkpoint, 'config' | 'gguf' | 'path'>): Declared {
  if (!json) {
    const name = gguf?.get('general.architecture')?.decode();
    const cause = gguf
      ? `is of the architecture ${typeof name === 'string' ? name : '(none)'}, which Quantlens does not know`
      : 'has no config.json beside it';
    return { architecture: badInput(`${own} ${cause}, so it cannot be run. It still opens and rounds.`) };
  }
  const config = new Config(gguf ? own : path.join(own, 'config.json'), json);
  let ggufName: string | undefined;
  try {
    ggufName = familyOf(config).gguf?.name;
    const architecture = architectureIn(config);
    return { ggufName: ggufNameIn(familyOf(config), architecture), architecture };
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return { ggufName, architecture: error };
  }
}

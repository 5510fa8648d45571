/** Where GGUF's metadata keeps what a folder has beside its weights. Reading and writing share these tables. */

/** Under `general.sampling`, each with its keys in generation_config.json. transformers reads the first. */
export const SAMPLING: Record<string, { keys: [string, ...string[]]; type: 'signed' | 'float' | 'string' }> =
  {
    temp: { keys: ['temperature'], type: 'float' },
    top_k: { keys: ['top_k'], type: 'signed' },
    top_p: { keys: ['top_p'], type: 'float' },
    min_p: { keys: ['min_p'], type: 'float' },
    penalty_repeat: { keys: ['repetition_penalty', 'penalty_repeat'], type: 'float' },
    penalty_last_n: { keys: ['penalty_last_n'], type: 'signed' },
    xtc_probability: { keys: ['xtc_probability'], type: 'float' },
    xtc_threshold: { keys: ['xtc_threshold'], type: 'float' },
    mirostat: { keys: ['mirostat'], type: 'signed' },
    mirostat_tau: { keys: ['mirostat_tau'], type: 'float' },
    mirostat_eta: { keys: ['mirostat_eta'], type: 'float' },
    sequence: { keys: ['sequence'], type: 'string' },
  };

const prefixed = (key: string): [string, string] => [key, `model_${key}`];

/** Under `general`, each with its keys in a model card's front matter, the preferred first. */
export const CARD_TEXTS: Record<string, [string, ...string[]]> = {
  license: ['license'],
  'license.name': ['license_name'],
  'license.link': ['license_link'],
  name: prefixed('name'),
  author: [...prefixed('author'), 'model_creator'],
  version: prefixed('version'),
  organization: prefixed('organization'),
  description: prefixed('description'),
  finetune: prefixed('finetune'),
  basename: [...prefixed('basename'), 'model_type'],
  size_label: prefixed('size_label'),
  'source.url': prefixed('url'),
  'source.doi': prefixed('doi'),
  'source.uuid': prefixed('uuid'),
  'source.repo_url': prefixed('repo_url'),
};

/** The same for lists, which join what all their keys hold. */
export const CARD_LISTS: Record<string, [string, ...string[]]> = {
  tags: ['tags', 'pipeline_tag'],
  languages: ['language', 'languages'],
};

/** The same for numbered entries, such as `general.base_model.0.name`. */
export const CARD_SOURCES: Record<string, [string, ...string[]]> = {
  base_model: ['base_model', 'base_models', 'base_model_sources'],
  dataset: ['datasets', 'dataset', 'dataset_sources'],
};

/** A repository's id follows this in its `repo_url`. */
export const HUB_PAGE = 'https://huggingface.co/';

/** llama.cpp's `pooling_type`, with sentence-transformers' name for it, and the flag of its older releases. */
export const POOLINGS = [
  { id: 1, mode: 'mean', flag: 'pooling_mode_mean_tokens' },
  { id: 2, mode: 'cls', flag: 'pooling_mode_cls_token' },
  { id: 3, mode: 'lasttoken', flag: 'pooling_mode_lasttoken' },
];

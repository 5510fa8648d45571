/** The files that a GGUF's metadata stands for: tokenizer, generation settings, model card and pooling. */

import { stringify } from 'yaml';

import type { Checkpoint, Companions, Json } from '../checkpoint/checkpoint';
import { companionsOf } from '../checkpoint/companions';
import type { GgufValue } from '../checkpoint/containers/gguf/values';
import { spellConfig } from '../checkpoint/output/config';
import { badInput, report } from '../protocol/errors';
import { CARD_LISTS, CARD_SOURCES, CARD_TEXTS, HUB_PAGE, POOLINGS, SAMPLING } from './gguf-keys';
import { GgufTokenizer } from './gguf-tokenizer';

type Values = ReadonlyMap<string, GgufValue>;
type Files = Record<string, () => string>;

export function companionsOfGguf({ gguf, path }: Checkpoint): Companions {
  return companionsOf(
    gguf ? { ...tokenizerFiles(gguf, path), ...modelCard(gguf), ...poolingFiles(gguf) } : {},
  );
}

function tokenizerFiles(values: Values, path: string): Files {
  if (!values.has('tokenizer.ggml.tokens')) return {};
  return {
    'tokenizer.json': () => {
      try {
        return JSON.stringify(new GgufTokenizer(values).tokenizerJson());
      } catch (error) {
        throw badInput(
          `The tokenizer of ${path} cannot be followed: ${report(error).message}. Use the original model, or text as "input_ids".`,
        );
      }
    },
    'tokenizer_config.json': () => spellConfig(new GgufTokenizer(values).tokenizerConfig()),
    'generation_config.json': () => spellConfig(generationConfig(values)),
  };
}

function generationConfig(values: Values): Json {
  const tokenizer = new GgufTokenizer(values);
  const stops = tokenizer.generationStops;
  const sampling = Object.fromEntries(
    Object.entries(SAMPLING).map(([name, { keys }]) => [
      keys[0],
      values.get(`general.sampling.${name}`)?.decode(),
    ]),
  );
  // llama.cpp always samples, and takes a temperature of zero for greedy, which transformers refuses.
  const isGreedy = Number(sampling.temperature) <= 0;
  const samples =
    !isGreedy && ['temperature', 'top_k', 'top_p', 'min_p'].some((key) => sampling[key] !== undefined);
  return {
    bos_token_id: tokenizer.idOf('bos'),
    eos_token_id: stops.length > 1 ? stops : stops[0],
    pad_token_id: tokenizer.idOf('padding'),
    do_sample: samples || undefined,
    ...sampling,
    ...(isGreedy && { temperature: undefined }),
    suppress_tokens: values.get('tokenizer.ggml.suppress_tokens')?.decode(),
  };
}

function modelCard(values: Values): Files {
  const read = (key: string): unknown => values.get(`general.${key}`)?.decode();
  const sourcesOf = (kind: string): unknown[] | undefined => {
    const sources: unknown[] = [];
    for (let index = 0; index < Math.min(Number(read(`${kind}.count`)), values.size); index++) {
      const source = read(`${kind}.${index}.repo_url`) ?? read(`${kind}.${index}.name`);
      if (typeof source === 'string') sources.push(source.replace(HUB_PAGE, ''));
    }
    return sources.length > 0 ? sources : undefined;
  };
  const facts = [
    ...Object.entries({ ...CARD_TEXTS, ...CARD_LISTS }).map(([name, [key]]) => [key, read(name)] as const),
    ...Object.entries(CARD_SOURCES).map(([name, [key]]) => [key, sourcesOf(name)] as const),
  ].filter(([, value]) => value !== undefined);
  // Every GGUF has these two, and a folder has them in its name and its tensors.
  if (facts.every(([key]) => key === 'name' || key === 'size_label')) return {};
  // The Hub reads YAML 1.1, where a bare `no` is false and not Norwegian.
  return { 'README.md': () => `---\n${stringify(Object.fromEntries(facts), { version: '1.1' })}---\n` };
}

function poolingFiles(values: Values): Files {
  const family = String(values.get('general.architecture')?.decode());
  const chosen = POOLINGS.find(({ id }) => id === values.get(`${family}.pooling_type`)?.decode());
  if (!chosen) return {};
  const modules = [
    { idx: 0, name: '0', path: '', type: 'sentence_transformers.models.Transformer' },
    { idx: 1, name: '1', path: '1_Pooling', type: 'sentence_transformers.models.Pooling' },
  ];
  return {
    'modules.json': () => JSON.stringify(modules, null, 2),
    '1_Pooling/config.json': () =>
      spellConfig({
        word_embedding_dimension: values.get(`${family}.embedding_length`)?.decode(),
        ...Object.fromEntries(POOLINGS.map(({ flag }) => [flag, flag === chosen.flag])),
      }),
  };
}

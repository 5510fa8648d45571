/** A model's tokenizer, its special tokens and its chat templates, as GGUF's metadata. */

import type { Json } from '../../checkpoint/checkpoint';
import { companionJson } from '../../checkpoint/companions';
import type { Metadata } from '../../checkpoint/containers/gguf/values';
import { TOKEN_ROLES, TRAIT_KEYS } from '../../loading/gguf-tokenizer';
import type { Model } from '../../loading/model';
import { readTokenizerSettings, tokenIdsIn } from '../../loading/tokenizer-settings';
import { modelTypeOf, readVocabulary } from '../../loading/vocabulary';
import type { Architecture } from '../../model/architecture';
import { VISIBLE_TOKENS } from '../../model/text/gemma4';
import { splittingNamed } from '../../model/text/splitting';
import { stopsByName } from '../../model/text/stops';
import { fitted, isAdded, TOKEN_TYPES, type Vocabulary } from '../../model/text/vocabulary';
import { report } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { templateKey, templateName } from '../../protocol/metadata';
import { plural, someOf } from '../../protocol/wording';
import { type Described, described, joined, under } from './described';
import { corrected, type Release } from './tokenizer-corrections';

type TokenTable = Pick<Architecture, 'vocabSize' | 'bos'>;

interface Source extends Release {
  model: Model;
  /** generation_config.json. */
  generation: Json;
  /** With one token for each row of the embedding. */
  vocabulary: Vocabulary;
  /** Tokens that end a reply in this family, whatever its configs list. */
  stops: string[];
}

export async function describeTokenizer(model: Model, embedding: TokenTable): Promise<Described> {
  try {
    const settings = await readTokenizerSettings(model);
    const saved = { modelType: modelTypeOf(model), settings, ...(await readVocabulary(model, settings)) };
    const { warnings, ...release } = corrected(saved, model.path);
    const cut = describeCut(model, release.vocabulary, embedding.vocabSize);
    const generation = (await companionJson(model, 'generation_config.json')) ?? {};
    const source = {
      ...release,
      model,
      generation,
      vocabulary: fitted(release.vocabulary, embedding.vocabSize),
    };
    return joined([
      cut,
      described(vocabularyMetadata(source.vocabulary), ...warnings),
      described(traitMetadata(source.vocabulary)),
      describeRoles(source, embedding),
      describeStops(source),
      describeTemplates(source),
    ]);
  } catch (error) {
    const { kind, message: cause } = report(error);
    const message =
      kind === 'internal'
        ? `The tokenizer of ${model.path} cannot go into a GGUF: ${cause}. Write a model folder instead.`
        : cause;
    const problem: Problem = { severity: 'error', message };
    return { metadata: {}, problems: [problem] };
  }
}

/** An added token may lack a row, as Gemma 3's for images does. Any other means that the tokenizer is not the model's. */
function describeCut({ path }: Model, { tokens, types }: Vocabulary, rows: number): Described {
  if (!types.slice(rows).every(isAdded))
    throw new Error(`it has ${tokens.length} tokens, and the model has ${rows}`);
  const cut = tokens.slice(rows).filter(Boolean);
  return described(
    {},
    cut.length > 0 &&
      `The GGUF leaves out ${plural(cut.length, 'added token')} of ${path} past the embedding's ${rows} rows: ${someOf(cut)}. The model has no weights for them, and llama.cpp will read them as plain text.`,
  );
}

function vocabularyMetadata({
  kind,
  tokens,
  types,
  merges,
  splitting,
  scores,
  prefixesSpace,
}: Vocabulary): Metadata {
  if (kind === 'gpt2' && prefixesSpace)
    throw new Error('llama.cpp puts no space before the text for byte-level BPE');
  const seen = new Set<string>();
  const twice = tokens.find((token) => seen.has(token) || !seen.add(token));
  if (twice !== undefined)
    throw new Error(`it has the token ${twice} twice, and llama.cpp would not load that`);
  const isVisible = (type: number, id: number): boolean =>
    kind === 'gemma4' && isAdded(type) && VISIBLE_TOKENS.has(String(tokens[id]));
  return under('tokenizer.ggml', {
    model: kind,
    pre: kind === 'llama' ? 'default' : splitting,
    tokens,
    token_type: Int32Array.from(types, (type, id) => (isVisible(type, id) ? TOKEN_TYPES.userDefined : type)),
    merges,
    scores: scores && Float32Array.from(scores),
    add_space_prefix: kind === 'gpt2' ? undefined : prefixesSpace,
  });
}

function traitMetadata(vocabulary: Vocabulary): Metadata {
  const implied = splittingNamed(vocabulary.splitting);
  const unimplied = (trait: keyof typeof TRAIT_KEYS): boolean | undefined =>
    vocabulary[trait] === !!implied?.[trait] ? undefined : vocabulary[trait];
  return {
    [TRAIT_KEYS.ignoresMerges]: unimplied('ignoresMerges'),
    [TRAIT_KEYS.composes]: unimplied('composes'),
  };
}

/** The token that the tokenizer names for a role, or else the first id that the configs give it. */
function idOf({ model, settings, generation, vocabulary }: Source, role: string): number | undefined {
  const name = settings.special[`${role}_token`];
  const ids = [
    name === undefined ? -1 : vocabulary.tokens.indexOf(name),
    ...tokenIdsIn(model.config, `${role}_token_id`),
    ...tokenIdsIn(generation, `${role}_token_id`),
  ];
  return ids.find((id) => id in vocabulary.tokens);
}

/** llama.cpp can put only the BOS before a text and the EOS after it, so the tokens that go there take those roles. */
function framingIds(source: Source): { bos?: number; eos?: number } {
  const { framing, vocabulary } = source;
  const find = (token?: string): number | undefined =>
    token !== undefined && vocabulary.tokens.includes(token) ? vocabulary.tokens.indexOf(token) : undefined;
  return {
    bos: find(framing?.before[0]) ?? idOf(source, 'bos'),
    eos: find(framing?.after.at(-1)) ?? idOf(source, 'eos'),
  };
}

function describeRoles(source: Source, embedding: TokenTable): Described {
  const { model, settings, framing, vocabulary } = source;
  const ids: Partial<Record<string, number>> = {
    ...Object.fromEntries(Object.keys(TOKEN_ROLES).map((role) => [role, idOf(source, role)])),
    ...framingIds(source),
  };
  const stated = (role: string): boolean | undefined => {
    const flag = settings.config[`add_${role}_token`];
    return typeof flag === 'boolean' ? flag : undefined;
  };
  const { before = [], after = [], between = [] } = framing ?? {};

  // A pair is joined as: text, EOS if one is added, separator, text.
  const separator = between[after.length > 0 ? 1 : 0];
  const separatorRole = ['sep', 'eos'].find(
    (role) => separator && vocabulary.tokens[ids[role] ?? -1] === separator,
  );
  if (separatorRole) ids.sep ??= ids[separatorRole];

  // llama.cpp puts a BOS before Gemma 4's text whatever the file says.
  const needsBos = vocabulary.kind === 'gemma4';
  if (needsBos && ids.bos === undefined)
    throw new Error('it names no "bos_token", and llama.cpp needs one for Gemma 4');

  const unstated = [...before.slice(1), ...after.slice(0, -1)];
  return described(
    under('tokenizer.ggml', {
      ...Object.fromEntries(
        Object.entries(TOKEN_ROLES).map(([role, name]) => [`${name}_token_id`, ids[role]]),
      ),
      // Where the file is silent, llama.cpp goes by the kind of tokenizer, and may add a BOS that the model never saw.
      add_bos_token:
        needsBos || (stated('bos') ?? (framing && (before.length > 0 || embedding.bos !== undefined))),
      add_eos_token: stated('eos') ?? (after.length > 0 || undefined),
      add_sep_token: stated('sep') ?? (between.length > 0 ? !!separatorRole : undefined),
    }),
    unstated.length > 0 &&
      `The tokenizer of ${model.path} also puts ${someOf(unstated)} around each text, and llama.cpp adds only one token at each end. Put them in the prompt, unless the chat template does.`,
  );
}

/** Stop tokens that llama.cpp does not know by their text take the two ids that a GGUF has beside `eos`. */
function describeStops(source: Source): Described {
  const { model, generation, vocabulary } = source;
  const { tokens, types } = vocabulary;
  const generated = tokenIdsIn(generation, 'eos_token_id');
  // Where generation_config.json overrules the config, the config's id may be a class's default, and an ordinary token.
  const configured = tokenIdsIn(model.config, 'eos_token_id').filter(
    (id) => generated.length === 0 || isAdded(types[id]),
  );
  const usual = source.stops.map((token) => tokens.indexOf(token)).filter((id) => isAdded(types[id]));
  const { eos } = framingIds(source);
  const wanted = [
    ...new Set([eos, idOf(source, 'eos'), ...usual, ...generated, ...configured].flatMap((id) => id ?? [])),
  ];
  const stops = wanted.filter((id) => id in tokens);
  const strays = wanted.filter((id) => !(id in tokens));
  const byName = stopsByName(tokens);
  const [eot, eom, ...lost] = stops.filter((id) => id !== eos && !byName.includes(id));
  // Given no `eot`, llama.cpp may pick gpt-oss's <|end|>, and clients that stop at `eot` would cut a reply after its reasoning.
  const continuesPastEnd = tokens.includes('<|end|>') && !byName.includes(tokens.indexOf('<|end|>'));
  const suppressed = tokenIdsIn(generation, 'suppress_tokens').filter((id) => id in tokens);
  return described(
    under('tokenizer.ggml', {
      eot_token_id: eot ?? (continuesPastEnd ? eos : undefined),
      eom_token_id: eom,
      eos_token_ids: stops.length > 1 ? Int32Array.from(stops) : undefined,
      suppress_tokens: suppressed.length > 0 ? Int32Array.from(suppressed) : undefined,
    }),
    lost.length > 0 &&
      `${model.path} has more stop tokens than a GGUF can name, so llama.cpp will not stop at ${someOf(lost.map((id) => `${tokens[id]} (${id})`))}. Give them as stop words with each request.`,
    strays.length > 0 &&
      `The GGUF leaves out the stop token ${someOf(strays.map(String))} of ${model.path}, which is past the embedding's ${tokens.length} rows. Mend "eos_token_id" in its config.`,
  );
}

function describeTemplates({ model, settings }: Source): Described {
  const metadata: Metadata = {};
  const clashing: string[] = [];
  for (const [name, template] of settings.templates) {
    const key = templateKey(name);
    if (!name || key in metadata) clashing.push(`"${name}"`);
    else metadata[key] = template;
  }
  const names = Object.keys(metadata)
    .map(templateName)
    .filter((name) => name !== 'default');
  return described(
    { ...metadata, 'tokenizer.chat_templates': names.length > 0 ? names : undefined },
    clashing.length > 0 &&
      `The GGUF leaves out the chat template ${someOf(clashing)} of ${model.path}. Give it a name that differs from the others in letters or digits.`,
  );
}

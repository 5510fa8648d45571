/** A GGUF's tokenizer, special tokens and chat templates, as llama.cpp takes them. */

import type { Json } from '../checkpoint/checkpoint';
import type { GgufValue } from '../checkpoint/containers/gguf/values';
import { postProcessorOf } from '../model/text/framing';
import { VISIBLE_TOKENS } from '../model/text/gemma4';
import { splittingNamed } from '../model/text/splitting';
import { stopsByName } from '../model/text/stops';
import { TOKEN_TYPES, toTokenizerJson, type Vocabulary } from '../model/text/vocabulary';
import { isTemplateKey, templateName } from '../protocol/metadata';

type Values = ReadonlyMap<string, GgufValue>;

/** By their names in tokenizer_config.json, and in GGUF, where the misspelling is part of the format. */
export const TOKEN_ROLES = {
  bos: 'bos',
  eos: 'eos',
  unk: 'unknown',
  sep: 'seperator',
  pad: 'padding',
  mask: 'mask',
};

/** Keys of our own, for what a tokenizer does that its pre-tokenizer's name does not imply. llama.cpp ignores them. */
export const TRAIT_KEYS = {
  ignoresMerges: 'tokenizer.quantlens.ignore_merges',
  composes: 'tokenizer.quantlens.nfc',
};

const listOf = <Item>(value: unknown, type: string): Item[] | undefined =>
  Array.isArray(value) && value.every((item) => typeof item === type) ? (value as Item[]) : undefined;

export class GgufTokenizer {
  readonly tokens: string[];
  readonly types: number[];

  constructor(private readonly values: Values) {
    this.tokens = listOf(this.read('tokens'), 'string') ?? [];
    this.types = listOf(this.read('token_type'), 'number') ?? this.tokens.map(() => TOKEN_TYPES.normal);
    if (this.read('model') === 'gemma4')
      this.types = this.types.map((type, id) =>
        VISIBLE_TOKENS.has(String(this.tokens[id])) ? TOKEN_TYPES.control : type,
      );
  }

  private read(key: string): unknown {
    return this.values.get(`tokenizer.ggml.${key}`)?.decode();
  }

  /** `role` is GGUF's name for it. The id may be that of no token. */
  idOf(role: string): number | undefined {
    const id = this.read(`${role}_token_id`);
    return typeof id === 'number' ? id : undefined;
  }

  /** By keys such as `eos_token`. */
  get special(): Partial<Record<string, string>> {
    return Object.fromEntries(
      Object.entries(TOKEN_ROLES).map(([key, role]) => [`${key}_token`, this.tokens[this.idOf(role) ?? -1]]),
    );
  }

  /** The ids at which llama.cpp ends a reply. */
  get stops(): number[] {
    return [...new Set([...this.stopsById, ...stopsByName(this.tokens)])];
  }

  private get stopsById(): number[] {
    return ['eos', 'eot', 'eom'].flatMap((role) => this.idOf(role) ?? []).filter((id) => id in this.tokens);
  }

  /** All that the original model had, if the file says. llama.cpp does not read this key. */
  get listedStops(): number[] | undefined {
    return listOf<number>(this.read('eos_token_ids'), 'number')?.filter((id) => id in this.tokens);
  }

  /** For transformers, which stops only where it is told to. */
  get generationStops(): number[] {
    const named = stopsByName(this.tokens).filter((id) => this.types[id] === TOKEN_TYPES.control);
    return [...new Set([...this.stopsById, ...(this.listedStops ?? named)])];
  }

  get templates(): Map<string, string> {
    const templates = new Map<string, string>();
    for (const [key, value] of this.values) {
      const template = isTemplateKey(key) && value.decode();
      if (typeof template === 'string') templates.set(templateName(key), template);
    }
    return templates;
  }

  private get addsBos(): boolean {
    // llama.cpp overrules the file here.
    if (this.read('model') === 'gemma4') return true;
    const stated = this.read('add_bos_token');
    if (typeof stated === 'boolean') return stated;
    return this.read('model') === 'llama' || !!splittingNamed(String(this.read('pre')))?.addsBos;
  }

  private trait(name: keyof typeof TRAIT_KEYS): boolean | undefined {
    const stated = this.values.get(TRAIT_KEYS[name])?.decode();
    return typeof stated === 'boolean' ? stated : undefined;
  }

  private get vocabulary(): Vocabulary {
    const { tokens, types } = this;
    const kind = String(this.read('model'));
    const merges = listOf<string>(this.read('merges'), 'string') ?? [];
    if (kind === 'gpt2')
      return {
        kind,
        tokens,
        types,
        merges,
        splitting: this.read('pre') as string | undefined,
        ignoresMerges: this.trait('ignoresMerges'),
        composes: this.trait('composes'),
      };
    if (kind === 'gemma4') return { kind, tokens, types, merges };
    if (kind === 'llama') {
      const scores = listOf<number>(this.read('scores'), 'number');
      return { kind, tokens, types, scores, prefixesSpace: this.read('add_space_prefix') !== false };
    }
    throw new Error(`it is of the kind "${kind}", and Quantlens knows "gpt2", "llama" and "gemma4"`);
  }

  /** transformers takes the tokens around a text from here, and not from `add_bos_token`. */
  tokenizerJson(): object {
    const { bos_token: bos, eos_token: eos, sep_token: sep } = this.special;
    const before = bos && this.addsBos ? [bos] : [];
    const after = eos && this.read('add_eos_token') === true ? [eos] : [];
    const between = [...after, ...(sep && this.read('add_sep_token') === true ? [sep] : before)];
    return {
      ...toTokenizerJson(this.vocabulary),
      post_processor: postProcessorOf({ before, after, between }, this.tokens),
    };
  }

  tokenizerConfig(): Json {
    const { templates } = this;
    const hasNames = [...templates.keys()].some((name) => name !== 'default');
    return {
      tokenizer_class: 'PreTrainedTokenizerFast',
      ...this.special,
      add_bos_token: this.addsBos,
      add_eos_token: this.read('add_eos_token'),
      chat_template: hasNames
        ? [...templates].map(([name, template]) => ({ name, template }))
        : templates.get('default'),
    };
  }
}

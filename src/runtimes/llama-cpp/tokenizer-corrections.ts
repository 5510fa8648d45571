/** Where a release's tokenizer files do not say what its GGUF needs. */

import type { TokenizerSettings } from '../../loading/tokenizer-settings';
import type { Framing } from '../../model/text/framing';
import type { Vocabulary } from '../../model/text/vocabulary';

export interface Release {
  modelType: string;
  settings: TokenizerSettings;
  vocabulary: Vocabulary;
  framing?: Framing;
}

/** Only what changes. */
interface Correction extends Partial<Pick<Release, 'settings' | 'vocabulary'>> {
  /** Tokens that end a reply, beside those that the configs list. */
  stops?: string[];
  warning?: string;
}

/** GLM has no token for the end of a turn: a reply ends where the user's or a tool's turn begins. */
function glmRoles({ modelType, settings }: Release): Correction | undefined {
  if (!modelType.startsWith('glm4_moe')) return undefined;
  const special = { bos_token: '[gMASK]', unk_token: '<|endoftext|>', ...settings.special };
  return { settings: { ...settings, special }, stops: ['<|user|>', '<|observation|>'] };
}

/** Nemotron-H's post-processor adds a BOS whatever `add_bos_token` says. */
function nemotronBos({ modelType, settings, framing }: Release): Correction | undefined {
  if (!modelType.startsWith('nemotron_h') || !framing?.before.length) return undefined;
  return { settings: { ...settings, config: { ...settings.config, add_bos_token: true } } };
}

/** Mistral Small 3.1 and others were trained with Tekken's pattern, and released with Llama 3's in tokenizer.json. */
function tekkenPattern({ vocabulary }: Release, path: string): Correction | undefined {
  const isTekken = vocabulary.tokens.slice(0, 5).join('') === '<unk><s></s>[INST][/INST]';
  if (!isTekken || vocabulary.splitting !== 'llama-bpe') return undefined;
  return {
    vocabulary: { ...vocabulary, splitting: 'tekken' },
    warning: `The tokenizer of ${path} has Mistral's Tekken vocabulary and Llama 3's pattern, a known mistake. The GGUF splits text by Tekken's pattern, as transformers does with fix_mistral_regex=True.`,
  };
}

export function corrected(release: Release, path: string): Release & { stops: string[]; warnings: string[] } {
  return [glmRoles, nemotronBos, tekkenPattern].reduce(
    (current, correct) => {
      const { stops = [], warning = [], ...changes } = correct(current, path) ?? {};
      return {
        ...current,
        ...changes,
        stops: current.stops.concat(stops),
        warnings: current.warnings.concat(warning),
      };
    },
    { ...release, stops: new Array<string>(), warnings: new Array<string>() },
  );
}

/** A base with an adapter merged into it, as PEFT's merge_and_unload gives it. Nothing is computed until it is read. */

import path from 'node:path';

import { TEMPLATE_FOLDER } from '../../checkpoint/companions';
import { readRecord } from '../../checkpoint/output/record';
import { badInput } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { withAdapter } from '../../protocol/merged';
import { someOf } from '../../protocol/wording';
import type { HeadReading } from '../head';
import { type Model, refuseOnErrors } from '../model';
import { readTokenizerSettings } from '../tokenizer-settings';
import { tokenizerFileOf } from '../vocabulary';
import { type Adapter, openAdapter } from './adapter';
import { withSavedTensors } from './saved';
import { withUpdates } from './updates';
import { withRoles } from '../roles';

const VOCABULARY = /^(tokenizer|special_tokens_map|added_tokens|tekken|vocab|merges)|\.(model|tiktoken)$/;
const TEMPLATE = new RegExp(`^(chat_template\\.|${TEMPLATE_FOLDER}/)`);
/** An adapter's own describe the adapter. */
const OF_THE_BASE = /^(config\.json|readme\.md|licen[cs]e.*)$/i;

/** The weights of `base` have no roles yet. */
export async function merge(base: Model, given: string, reading: HeadReading): Promise<Model> {
  const adapter = await openAdapter(given);
  await refuseUnfit(base, adapter);
  const both = { ...base, files: [...base.files, ...adapter.files] };
  const merged = withUpdates(withRoles(await withSavedTensors(both, adapter, reading)), adapter);
  const { problems, ...beside } = await filesBeside(base, adapter);
  const folded: Problem = {
    severity: 'warning',
    message: `AWQ has rescaled the weights of ${base.path}. The merge is right only if ${adapter.path} was trained on this very checkpoint; otherwise merge into the original.`,
  };
  return {
    ...merged,
    ...beside,
    name: `${base.name}-${path.basename(adapter.name)}`,
    path: withAdapter(base.path, adapter.path),
    problems: [...merged.problems, ...adapter.problems, ...problems, ...(base.isFolded ? [folded] : [])],
    adapter,
  };
}

async function refuseUnfit(base: Model, adapter: Adapter): Promise<void> {
  refuseOnErrors([...base.problems, ...adapter.problems]);
  if (base.undecoded) throw badInput(base.undecoded);
  const record = await readRecord(base);
  const roundsInputs = base.weights.some((weight) => weight.kind === 'packed' && weight.input);
  if (
    record?.isFolded ||
    record?.tensors.some(({ isTurned }) => isTurned) ||
    (base.layout === 'quantlens' && roundsInputs)
  )
    throw badInput(
      `${base.path} was made by a method that rescales, rotates or rounds its layers' inputs, so ${adapter.path} no longer fits it. Merge into the original, and quantize that.`,
    );
}

/** The adapter's tokenizer and templates outrank the base's, each as a whole: a mix of two tokenizers' files is neither. */
async function filesBeside(
  base: Model,
  adapter: Adapter,
): Promise<Pick<Model, 'companions' | 'folder' | 'problems'>> {
  const own = adapter.companions.names.filter((name) => !OF_THE_BASE.test(name));
  if (base.gguf) {
    const message = `${base.path} keeps its own tokenizer and templates, so ${someOf(own)} of ${adapter.path} ${own.length === 1 ? 'is' : 'are'} not used. If training changed them, give the base as a model folder.`;
    return {
      companions: base.companions,
      problems: own.length > 0 ? [{ severity: 'warning', message }] : [],
    };
  }
  const hasVocabulary = !!tokenizerFileOf(adapter);
  const hasTemplate = (await readTokenizerSettings(adapter)).templates.size > 0;
  const kept = base.companions.names.filter(
    (name) => !(hasVocabulary && VOCABULARY.test(name)) && !(hasTemplate && TEMPLATE.test(name)),
  );
  const sourceOf = (name: string): Adapter | Model | undefined =>
    own.includes(name) ? adapter : kept.includes(name) ? base : undefined;
  return {
    folder: hasVocabulary ? adapter.folder : base.folder,
    companions: {
      names: [...new Set([...kept, ...own])],
      leftOut: [...(base.companions.leftOut ?? []), ...(adapter.companions.leftOut ?? [])],
      read: async (name) => sourceOf(name)?.companions.read(name),
    },
    problems: [],
  };
}

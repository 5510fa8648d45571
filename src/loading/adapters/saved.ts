/** The tensors that an adapter saves whole: modules_to_save, trained biases, and embeddings, which may be resized. */

import type { Json } from '../../checkpoint/checkpoint';
import { isJsonObject } from '../../checkpoint/files';
import { isTied } from '../../model/architecture';
import { badInput, Failure } from '../../protocol/errors';
import { withConfig } from '../draft';
import { HEAD, type HeadReading, settleHead, untied } from '../head';
import { findWeight, indexWeights, type Model, type ModelWeight } from '../model';
import type { Adapter } from './adapter';
import type { SavedTensor } from './changes';
import { MERGE_WITH_PEFT } from './config';
import { mergedDtype, withValues } from './dense';
import { misfit } from './misfit';

/** These have a row for each token. */
const BY_TOKEN = /(^|\.)(embed_tokens|wte|word_embeddings|embed_in|embed_out|lm_head)\.(weight|bias)$/;

/** The embedding, if it is the head too. */
export function tiedEmbedding(model: Model): ModelWeight | undefined {
  const { architecture } = model;
  const hasNoHead = !(architecture instanceof Failure) && isTied(architecture) && !findWeight(model, HEAD);
  return hasNoHead ? findWeight(model, architecture.embedding.weight) : undefined;
}

export const isHead = (name: string): boolean => `.${name}`.endsWith(`.${HEAD}`);

/** Before weights have roles, since it may change the config, and they are turned as transformers stores them. */
export async function withSavedTensors(base: Model, adapter: Adapter, reading: HeadReading): Promise<Model> {
  const saved = adapter.changes.filter((change) => change.kind === 'saved');
  if (saved[0] && base.gguf)
    throw badInput(
      `${adapter.path} replaces ${saved[0].name}, which Quantlens cannot do in a GGUF. Give the base as a model folder.`,
    );

  const embedding = tiedEmbedding(base);
  const copiesEmbedding = saved.some(({ name, isCopy }) => isCopy && findWeight(base, name) === embedding);
  const mustUntie = !!embedding && splitsTie(base, embedding, adapter);
  if (!saved[0] && !mustUntie) return base;
  const mayUntie =
    mustUntie ||
    saved.some(({ name }) => isHead(name)) ||
    (copiesEmbedding && !adapter.lora.ensure_weight_tying);
  const head = embedding && mayUntie ? [{ ...embedding, name: HEAD, alias: undefined }] : [];
  const whole = { ...base, ...indexWeights([...base.listed, ...head]) };

  const replaced = new Map(saved.map((change) => replacement(whole, adapter, change)));
  const listed = whole.listed.map((weight) => replaced.get(weight) ?? weight);
  const resized = [...replaced].find(([old, own]) => old.dimensions[0] !== own.dimensions[0])?.[1];
  const model = { ...whole, ...indexWeights(listed) };
  const sized = resized ? withVocabularyOf(resized, model, adapter) : model;
  if (mustUntie) return untied(sized);
  // A head that equals the embedding is tied again. One that differs is what the adapter means, and no fault.
  return head.length > 0 ? { ...(await settleHead(sized, reading)), problems: base.problems } : sized;
}

/**
 * In training, a LoRA on a tied head or embedding changed only its own side. PEFT's merge adds it to
 * the tensor that they share, which gives another model. Trained rows of tokens belong to both sides.
 */
function splitsTie(base: Model, embedding: ModelWeight, { changes }: Adapter): boolean {
  const onTie = changes.filter(({ name }) => isHead(name) || findWeight(base, name) === embedding);
  const kinds = new Set(onTie.map(({ kind }) => kind));
  return !base.gguf && kinds.has('matrix') && !kinds.has('tokens');
}

function replacement(base: Model, adapter: Adapter, change: SavedTensor): [ModelWeight, ModelWeight] {
  const [tensor] = change.stored;
  const old = findWeight(base, change.name);
  // Packed layouts have turned GPT-2's weights already.
  const isTurned = old?.kind === 'packed' && base.modelType === 'gpt2' && /\.c_\w+\.weight$/.test(old.name);
  const fixed = (dimensions: number[]): string =>
    String(dimensions.slice(BY_TOKEN.test(change.name) ? 1 : 0));
  if (!old || fixed(isTurned ? old.dimensions.toReversed() : old.dimensions) !== fixed(tensor.dimensions))
    throw misfit(base, adapter, change, tensor.dimensions, old);
  if (old.members || !base.listed.includes(old))
    throw badInput(
      `${adapter.path} replaces the experts ${change.name} whole, which Quantlens does not do. ${MERGE_WITH_PEFT}`,
    );
  const { dimensions, shape, entries, values } = tensor;
  return [old, withValues({ ...old, dimensions, shape, entries }, values, mergedDtype(base, old))];
}

function withVocabularyOf(resized: ModelWeight, model: Model, adapter: Adapter): Model {
  const [tokens] = resized.dimensions;
  const stale = model.listed.find(({ name, dimensions }) => BY_TOKEN.test(name) && dimensions[0] !== tokens);
  if (stale)
    throw badInput(
      `${adapter.path} resizes ${resized.name} to ${tokens} tokens, but leaves ${stale.name} with ${stale.dimensions[0]}. Save the adapter with save_embedding_layers=True.`,
    );
  const resize = (own: Json): Json => ('vocab_size' in own ? { ...own, vocab_size: tokens } : own);
  const text = model.config?.text_config;
  const config =
    model.config &&
    (isJsonObject(text)
      ? { ...resize(model.config), text_config: { ...text, vocab_size: tokens } }
      : { ...model.config, vocab_size: tokens });
  return withConfig(model, config);
}

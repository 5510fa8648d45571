/** The files beside a model's weights that go wherever the weights go. */

import path from 'node:path';

import { Failure } from '../protocol/errors';
import type { Problem } from '../protocol/inspection';
import { someOf } from '../protocol/wording';
import type { Checkpoint, Companions, Json } from './checkpoint';
import { decodeText } from './encodings';
import { isJsonObject, parseJson, parseJsonValue } from './files';
import { listFolder, measure, readSmallFile } from './sources';

export const TEMPLATE_FOLDER = 'additional_chat_templates';

const anyOf = (...patterns: RegExp[]): RegExp =>
  new RegExp(`^(${patterns.map(({ source }) => source).join('|')})$`, 'i');

/** What transformers and sentence-transformers read whenever they find it. */
const LOADED = anyOf(
  /config\.json|modules\.json|config_sentence_transformers\.json|sentence_.*_config\.json/,
  /(generation|(video_)?(pre)?processor|audio_tokenizer)_config\.json/,
  /tokenizer(_config|(\.\d+)*)\.json|tokenizer\.model.*|(special_tokens_map|added_tokens|tekken|vocab)\.json/,
  /(vocab|merges)\.txt|chat_template\.(json|jinja)|additional_chat_templates/,
);

const CARRIED = anyOf(
  LOADED,
  /tokenizer.*|.*\.(model|tiktoken|spm|codes|tokenizer|jinja|py)|.*vocab.*\.(json|txt)|dict\.txt/,
  /(normalizer|emoji|byte_maps|word_shape|word_pronunciation|modelcard)\.json/,
  /licen[cs]e.*|notice.*|use_policy.*|readme\.md/,
);

/** A processor keeps each further tokenizer in a folder. */
const CARRIED_FOLDER = anyOf(/additional_chat_templates|\w*tokenizer\w*/);

/** Untrue of a result, or of no use to it: other copies of the weights, their storage, training's leftovers, pictures. */
const SPENT = anyOf(
  /.*\.(safetensors|gguf|onnx(_data)?|h5|msgpack|ot|tflite|index\.json|imatrix)|(pytorch_model|consolidated).*|params\.json/,
  /(hf_)?quant(ize|ization)?_config\.json|quant_log\.csv|recipe\.yaml|quantlens-record\.json|.*\.quantlens\.json/,
  /(training_args|optimizer|scheduler|scaler|rng_state|trainer_(state|log)|events\.out).*|\w+_results\.json|checkpoint-.*/,
  /.*\.(png|jpe?g|gif|svg|webp|mp4|pdf|md|log)/,
);

/** Of folders within a module's folder. It also ends a loop of links. */
const DEEPEST = 3;

export const isCarried = (name: string): boolean => CARRIED.test(name);

export const isCarriedFolder = (name: string): boolean => CARRIED_FOLDER.test(name);

/** Whether a file that an older model left in a folder would be taken for part of a new one. */
export const isLoadedWithModel = (name: string): boolean => LOADED.test(name);

/** `weights` are the paths of the checkpoint's own files. */
export async function companionsIn(folder: string | undefined, weights: string[]): Promise<Companions> {
  if (!folder) return companionsOf({});
  const listed = (await listFolder(folder)).filter((name) => !weights.includes(path.join(folder, name)));
  const modules = listed.includes('modules.json') ? await moduleFolders(folder) : [];
  const names: string[] = [];
  const leftOut: string[] = [];
  for (const name of listed) {
    if (modules.includes(name) || isCarriedFolder(name)) names.push(...(await filesUnder(folder, name)));
    else if (isCarried(name)) names.push(name);
    else if (/\.[a-z]+$/i.test(name) && !SPENT.test(name)) leftOut.push(name);
  }
  return {
    names,
    leftOut,
    read: async (name) => (names.includes(name) ? readSmallFile(path.join(folder, name)) : undefined),
  };
}

/** Files that are made when they are asked for. */
export function companionsOf(makers: Record<string, () => string>): Companions {
  const byName = new Map(Object.entries(makers));
  return {
    names: [...byName.keys()],
    read: (name) => Promise.resolve(byName.get(name)).then((make) => make && Buffer.from(make())),
  };
}

/** One step of a sentence-transformers model: its class, such as Pooling, and its folder. */
interface SentenceModule {
  type: string;
  folder: string;
}

export function parseModules(bytes: Uint8Array, file: string): SentenceModule[] {
  return [parseJsonValue(bytes, file)]
    .flat()
    .filter(isJsonObject)
    .map((module) => ({
      type: String(module.type).replace(/.*\./, ''),
      folder: path.posix.normalize(String(module.path)).replace(/\/$/, ''),
    }));
}

async function moduleFolders(folder: string): Promise<string[]> {
  const file = path.join(folder, 'modules.json');
  try {
    const bytes = await readSmallFile(file);
    return (bytes ? parseModules(bytes, file) : []).map((module) => module.folder.replace(/\/.*/, ''));
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    // The weights open all the same, and modules are numbered by custom.
    return (await listFolder(folder)).filter((name) => /^\d+_\w+$/.test(name));
  }
}

async function filesUnder(folder: string, name: string, depth = 0): Promise<string[]> {
  const place = path.join(folder, name);
  if ((await measure(place)) !== 'folder') return [name];
  const files: string[] = [];
  for (const child of depth < DEEPEST ? await listFolder(place) : [])
    files.push(...(await filesUnder(folder, `${name}/${child}`, depth + 1)));
  return files;
}

/** For a result that is a folder. */
export function leftOutProblems({ companions, path: source }: Checkpoint): Problem[] {
  const { leftOut = [] } = companions;
  const message = `The result leaves out ${someOf(leftOut, 8)}, which ${source} has beside its weights. Copy over any that the model needs.`;
  return leftOut.length > 0 ? [{ severity: 'warning', message }] : [];
}

export type WithCompanions = Pick<Checkpoint, 'companions' | 'path'>;

export async function companionText(model: WithCompanions, name: string): Promise<string | undefined> {
  const bytes = await model.companions.read(name);
  return bytes && decodeText(bytes, path.join(model.path, name));
}

export async function companionJson(model: WithCompanions, name: string): Promise<Json | undefined> {
  const bytes = await model.companions.read(name);
  return bytes && parseJson(bytes, path.join(model.path, name));
}

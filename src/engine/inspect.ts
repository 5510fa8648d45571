import { type Json, sumBytes } from '../checkpoint/checkpoint';
import type { GgufValue } from '../checkpoint/containers/gguf/values';
import { isJsonObject, statIfPresent } from '../checkpoint/files';
import { isRemote } from '../checkpoint/hub/address';
import { allocatorIn, readRecord } from '../checkpoint/output/record';
import { bitsPer, canRun, countParameters, type Model, sizeOf, summarizeWeight } from '../loading/model';
import { openModel } from '../loading/open';
import type { Queries } from '../protocol/engine';
import type { Inspection } from '../protocol/inspection';
import { plural } from '../protocol/wording';
import { splitAdapter } from '../protocol/merged';
import { summarizeAdapter } from './adapter-summary';

const LONGEST_VALUE = 2000;
/** A longer array is shown only on request. */
const LONGEST_ARRAY = 16;
const MOST_ITEMS = 200;

export async function inspect(model: Model): Promise<Inspection> {
  const record = await readRecord(model);
  const notes = new Map(record?.tensors.map(({ name, notes }) => [name, notes]));
  const tensors = model.listed.map((weight) =>
    Object.assign(summarizeWeight(weight), { notes: notes.get(weight.name) }),
  );
  const adapter = model.adapter && (await summarizeAdapter(model.adapter, model.adapter.path !== model.path));
  // An adapter alone lists products, which are far larger than the factors that it stores.
  const parameters = countParameters(
    adapter?.isMerged === false && model.adapter ? model.adapter.weights : model.listed,
  );
  return {
    name: model.name,
    path: model.path,
    architecture: model.modelType,
    layout: model.layout,
    parameters,
    bytes: sizeOf(model),
    bitsPerWeight: bitsPer(sumBytes(tensors), parameters),
    original: record?.source && (await isThere(record.source)) ? record.source : undefined,
    adapter,
    allocator: allocatorIn(record),
    tensors,
    files: model.files.map(({ path }) => path),
    isRemote: model.files.some(({ path }) => isRemote(path)),
    canRun: canRun(model),
    metadata: [
      ...flatten({
        recipe: record?.recipe,
        adapter: model.adapter?.settings,
        config: model.gguf ? undefined : model.config,
        header: model.metadata,
      }),
      ...[...(model.gguf ?? [])].flatMap(([key, value]) => describe(key, value)),
    ],
    pictures: adapter?.changeRms
      ? [{ kind: 'tensors', title: 'RMS of B·A', values: adapter.changeRms }]
      : (record?.pictures ?? []),
    problems: model.problems,
  };
}

async function isThere(model: string): Promise<boolean> {
  const places = Object.values(splitAdapter(model));
  return (await Promise.all(places.map((place) => statIfPresent(place).catch(() => undefined)))).every(
    Boolean,
  );
}

function flatten(object: Json, prefix = ''): Inspection['metadata'] {
  return Object.entries(object).flatMap(([key, value]) => {
    if (value === undefined) return [];
    if (isJsonObject(value)) return flatten(value, `${prefix}${key}.`);
    const text = typeof value === 'string' ? value : JSON.stringify(value);
    return [
      { key: prefix + key, value: text.length > LONGEST_VALUE ? `${text.slice(0, LONGEST_VALUE)}…` : text },
    ];
  });
}

function describe(key: string, value: GgufValue): Inspection['metadata'] {
  const { length = 0 } = value;
  return length > LONGEST_ARRAY
    ? [{ key, value: plural(length, 'item'), length }]
    : flatten({ [key]: value.decode() });
}

export async function listItems({
  path,
  key,
  search,
}: Queries['items']['input']): Promise<Queries['items']['output']> {
  const all = [(await openModel(path)).gguf?.get(key)?.decode()]
    .flat()
    .map((item, index) => ({ index, text: String(item).slice(0, LONGEST_VALUE) }));
  const wanted = search.toLowerCase();
  const exact = all.filter(({ index, text }) => search && (String(index) === search || text === search));
  return [...new Set([...exact, ...all.filter(({ text }) => text.toLowerCase().includes(wanted))])].slice(
    0,
    MOST_ITEMS,
  );
}

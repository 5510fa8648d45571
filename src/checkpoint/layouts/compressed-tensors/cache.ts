/** `k_scale` and `v_scale`, which lie on an attention module. We keep them with one of its quantized projections. */

import { plainFormat } from '../../../formats/catalogue';
import type { Format } from '../../../formats/format';
import type { CacheScales } from '../../../formats/quantized';
import { product } from '../../../protocol/geometry';
import { ALL } from '../../../tensor/tensor';
import { decodeBytes } from '../../containers/dtypes';
import type { Entry, StoredBytes } from '../../containers/entry';
import type { Store } from '../layout';
import { cacheSchemeOf, elementOf, type QuantizationConfig } from './config';

const PROJECTIONS = ['q_proj', 'k_proj', 'v_proj', 'qkv_proj'];

const attentionOf = (projection: string): string => projection.replace(/\.\w+$/, '');

/** For the keys and the values, given the module of a projection. */
export const cacheScaleNames = (projection: string): string[] =>
  ['k_scale', 'v_scale'].map((field) => `${attentionOf(projection)}.${field}`);

const carrierIn = ({ entries }: Store, attention: string): string | undefined =>
  PROJECTIONS.map((name) => `${attention}.${name}`).find((module) => entries.has(`${module}.weight_scale`));

/** The format of the cache, if every attention's scales can be read with a weight. */
export function cacheFormatIn(store: Store, config: QuantizationConfig): Format | undefined {
  const scheme = cacheSchemeOf(config);
  if (!scheme?.symmetric || scheme.dynamic || !['tensor', 'attn_head'].includes(scheme.strategy))
    return undefined;
  const attentions = [...store.entries.keys()].filter((name) => name.endsWith('.k_scale')).map(attentionOf);
  const isReadable = (attention: string): boolean =>
    store.entries.has(`${attention}.v_scale`) && !!carrierIn(store, attention);
  if (attentions.length === 0 || !attentions.every(isReadable)) return undefined;
  return { ...plainFormat(elementOf(scheme)), block: ALL, scale: 'f32' };
}

/** Both entries, if this module is the one that carries them. */
export function cacheEntriesOf(store: Store, module: string): [Entry, Entry] | undefined {
  const [keys, values] = cacheScaleNames(module).map((name) => store.entries.get(name));
  return keys && values && carrierIn(store, attentionOf(module)) === module ? [keys, values] : undefined;
}

/** Call it within a scope. */
export function readCacheScales(stored: StoredBytes, [keys, values]: [Entry, Entry]): CacheScales {
  const read = ({ name, dtype, dimensions }: Entry): Float32Array =>
    decodeBytes(stored.get(name), dtype, { rows: 1, columns: product(dimensions) }).toArray();
  return { keys: read(keys), values: read(values) };
}

/** From a `quantization_config` to the format of each module. */

import * as z from 'zod/mini';

import { plainFormat } from '../../../formats/catalogue';
import { elementNamed } from '../../../formats/elements';
import type { Format } from '../../../formats/format';
import type { ScaleName } from '../../../formats/scales';
import type { Shape } from '../../../protocol/geometry';
import { ALL, ROW } from '../../../tensor/tensor';
import type { Json } from '../../checkpoint';
import { SCALE_DTYPES } from '../../containers/dtypes';
import type { Entry } from '../../containers/entry';
import { type StorageName, STORAGES } from './storage';

const length = z.int().check(z.positive());

const weightsSchema = z.object({
  num_bits: z.int().check(z.gte(2), z.lte(8)),
  type: z.enum(['int', 'float']),
  symmetric: z.boolean(),
  strategy: z.enum(['tensor', 'channel', 'group', 'tensor_group', 'block']),
  group_size: z.nullish(z.int()),
  block_structure: z.nullish(z.tuple([length, length])),
  actorder: z.nullish(z.enum(['weight', 'static'])),
});

const configSchema = z.object({
  quant_method: z.literal('compressed-tensors'),
  format: z.enum(Object.keys(STORAGES) as StorageName[]),
  config_groups: z.record(z.string(), z.object({ weights: weightsSchema })),
});

export interface Scheme {
  storage: StorageName;
  weights: z.infer<typeof weightsSchema>;
}

/** The scheme of a model in which all quantized layers have the same one. */
export function schemeOf(config?: Json): Scheme | undefined {
  const { data } = configSchema.safeParse(config?.quantization_config);
  const [group, ...others] = Object.values(data?.config_groups ?? {});
  return data && group && others.length === 0 ? { storage: data.format, weights: group.weights } : undefined;
}

/** The config does not say which type the scales have; their entry does. */
export function formatOf({ weights }: Scheme, scales: Entry): Format | undefined {
  const { type, num_bits: bits, symmetric } = weights;
  const element = elementNamed(
    type === 'float' ? (bits === 4 ? 'e2m1' : 'e4m3') : `${symmetric ? '' : 'u'}int${bits}`,
  );
  const scale = (Object.keys(SCALE_DTYPES) as ScaleName[]).find(
    (name) => SCALE_DTYPES[name].stored === scales.dtype,
  );
  const block = blockOf(weights);
  return element && scale && block && { ...plainFormat(element), block, scale };
}

function blockOf({
  strategy,
  group_size: size,
  block_structure: tile,
}: Scheme['weights']): Shape | undefined {
  if (strategy === 'tensor') return ALL;
  if (strategy === 'channel') return ROW;
  if (strategy === 'block') return tile ? { rows: tile[0], columns: tile[1] } : undefined;
  return size && size > 0 ? { rows: 1, columns: size } : undefined;
}

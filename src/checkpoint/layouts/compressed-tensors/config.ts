/** From a `quantization_config` to what it says of each module. */

import * as z from 'zod/mini';

import type { Rotation } from '../../../formats/basis';
import { blockOf, plainFormat } from '../../../formats/catalogue';
import { type Element, float, signedInteger, unsignedInteger } from '../../../formats/elements';
import type { Format } from '../../../formats/format';
import type { Shape } from '../../../protocol/geometry';
import { ALL, ROW } from '../../../tensor/tensor';
import type { Json, Outline } from '../../checkpoint';

const length = z.int().check(z.positive());
const names = z.array(z.string());

const argumentsSchema = z.object({
  num_bits: z.int().check(z.gte(2), z.lte(8)),
  type: z.enum(['int', 'float']),
  symmetric: z.boolean(),
  strategy: z.enum(['tensor', 'channel', 'token', 'group', 'tensor_group', 'block']),
  group_size: z.nullish(z.int()),
  block_structure: z.nullish(z.tuple([length, length])),
  dynamic: z.nullish(z.union([z.boolean(), z.literal('local')])),
});

/** Transforms that are folded into weights need nothing of a reader. Of those that run, only this one is known. */
const transformSchema = z
  .object({
    type: z.string(),
    randomize: z.nullish(z.boolean()),
    head_dim: z.nullish(length),
    apply: z.array(
      z.object({
        targets: names,
        ignore: z.nullish(names),
        location: z.enum(['input', 'weight_input', 'weight_output']),
      }),
    ),
  })
  .check(
    z.refine(
      ({ type, randomize, apply }) =>
        (type === 'hadamard' && !randomize) || apply.every(({ location }) => location !== 'input'),
    ),
  );

const configSchema = z.object({
  quant_method: z.literal('compressed-tensors'),
  config_groups: z.record(
    z.string(),
    z.object({ targets: names, weights: argumentsSchema, input_activations: z.nullish(argumentsSchema) }),
  ),
  transform_config: z.nullish(z.object({ config_groups: z.optional(z.record(z.string(), transformSchema)) })),
  ignore: z.nullish(names),
  kv_cache_scheme: z.optional(z.unknown()),
  sparsity_config: z.nullish(z.object({ format: z.optional(z.literal('dense')) })),
});

export type QuantizationConfig = z.infer<typeof configSchema>;
export type Arguments = z.infer<typeof argumentsSchema>;

export const parseConfig = (quantization?: Json): QuantizationConfig | undefined =>
  configSchema.safeParse(quantization).data;

const cacheSchema = z.extend(argumentsSchema, { strategy: z.string() });

/** It is parsed apart, so that a scheme of an unknown form does not hide the weights. */
export const cacheSchemeOf = (config?: QuantizationConfig): z.infer<typeof cacheSchema> | undefined =>
  cacheSchema.safeParse(config?.kv_cache_scheme).data;

/** A module's own name outranks a pattern, and a pattern a class. 0 is no match. */
function rank(targets: readonly string[], module: string): number {
  const rankOf = (target: string): number => {
    if (!target.startsWith('re:'))
      return target === module
        ? 3
        : Number(/^[A-Z]\w*$/.test(target) && (target === 'Embedding') === module.includes('embed'));
    try {
      return 2 * Number(new RegExp(`^(?:${target.slice(3)})`).test(module));
    } catch {
      return 0;
    }
  };
  return targets.reduce((best, target) => Math.max(best, rankOf(target)), 0);
}

export function groupOf(
  { config_groups: groups }: QuantizationConfig,
  module: string,
): QuantizationConfig['config_groups'][string] | undefined {
  return Object.values(groups)
    .filter(({ targets }) => rank(targets, module) > 0)
    .sort((a, b) => rank(b.targets, module) - rank(a.targets, module))[0];
}

/** Only a name or a pattern counts, since the class of a module is not known here. */
export const isIgnored = ({ ignore }: QuantizationConfig, module: string): boolean =>
  rank(ignore ?? [], module) > 1;

/** With the name under which each one's matrix may be stored. */
export function rotationsOf(
  { transform_config: transforms }: QuantizationConfig,
  module: string,
  width: number,
): [string, Rotation][] {
  return Object.entries(transforms?.config_groups ?? {})
    .filter(([, { apply }]) =>
      apply.some(
        ({ location, targets, ignore }) =>
          location === 'input' && rank(targets, module) && !rank(ignore ?? [], module),
      ),
    )
    .map(([name, { head_dim: size }]) => [
      `${module}.${name}_input.weight`,
      { kind: 'hadamard', size: size ?? width },
    ]);
}

export function elementOf({ type, num_bits: bits, symmetric }: Omit<Arguments, 'strategy'>): Element {
  return type === 'float'
    ? bits === 4
      ? float(2, 1)
      : float(4, 3)
    : (symmetric ? signedInteger : unsignedInteger)(bits);
}

export function blockIn({ strategy, group_size: size, block_structure: tile }: Arguments): Shape {
  if (strategy === 'block') return { rows: tile?.[0] ?? 0, columns: tile?.[1] ?? 0 };
  return strategy === 'tensor' ? ALL : strategy.endsWith('group') ? blockOf(Math.max(1, size ?? 1)) : ROW;
}

export function inputOf(given: Arguments): Outline['input'] {
  const isMx = given.type === 'float' && given.strategy === 'group' && given.group_size === 32;
  const scale = given.strategy === 'tensor_group' ? 'e4m3' : isMx ? 'e8m0' : 'f32';
  const format: Format = {
    ...plainFormat(elementOf(given)),
    block: given.strategy === 'block' ? ROW : blockIn(given),
    scale,
    rule: isMx ? 'midpoint' : 'ocp',
  };
  return { format, isStatic: !given.dynamic && given.strategy === 'tensor' };
}

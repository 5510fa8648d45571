/** What the name of a format means for MLX. */

import { greatest } from 'd3-array';

import { AFFINE_BITS, AFFINE_GROUPS, isAffine } from '../../checkpoint/layouts/mlx/modes';
import { blockOf } from '../../formats/catalogue';
import type { Format } from '../../formats/format';
import { parseFormat } from '../../formats/names';
import { holdsFloats, type Model, type ModelWeight } from '../../loading/model';
import { area } from '../../protocol/geometry';
import { dtypeOnLoad } from '../folder/transformers';

const USUAL_GROUP = 64;

export type FloatType = 'f32' | 'f16' | 'bf16';

/**
 * MLX computes in the widest dtype that it meets, and takes F16 with BF16 to F32. One norm or scale of another
 * dtype than this would double the KV cache. A GGUF says none, and has its norms in F32, so its matrices tell.
 */
export function workingTypeOf(model: Model): FloatType {
  if (!model.gguf) return dtypeOnLoad(model) ?? 'bf16';
  const largest = greatest(model.weights.filter(holdsFloats), ({ shape }: ModelWeight) => area(shape));
  const dtype = largest?.kind === 'dense' ? largest.dtype : 'BF16';
  return dtype === 'F32' ? 'f32' : dtype === 'F16' ? 'f16' : 'bf16';
}

/**
 * Whatever the name leaves open is settled as MLX stores it, so that scales are fitted to what will be read back.
 * An unsigned integer gets a real offset, which takes no more room there than a zero point would.
 */
export function mlxFormatNamed(name: string, model: Model): Format {
  const format = parseFormat(name);
  if (format.scale === 'e4m3' && !format.record) return { ...format, global: 'no' };
  if (!isAffine(format)) return format;
  const scale = /\bscale\s*=/i.test(name) ? format.scale : (format.offset ?? workingTypeOf(model));
  return {
    ...format,
    block: /\bblock\s*=/i.test(name) ? format.block : blockOf(USUAL_GROUP),
    scale,
    offset: format.element.family === 'unsigned' ? (format.offset ?? scale) : undefined,
  };
}

/** Narrowest first. */
export const affineMenu = (): Format[] =>
  AFFINE_BITS.flatMap((bits) =>
    AFFINE_GROUPS.toReversed().map((group) => parseFormat(`uint${bits}:block=${group}`)),
  );

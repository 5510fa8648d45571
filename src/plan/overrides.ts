/** The formats that a recipe names for some tensors, and what a format makes of a weight. */

import type { Outline } from '../checkpoint/checkpoint';
import type { Format } from '../formats/format';
import { holdsFloats, type ModelWeight } from '../loading/model';
import { rotationsFor } from '../methods/pipeline';
import type { Scheme } from '../methods/recipes/scheme';
import { whole } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import type { Override } from '../protocol/recipe';
import type { TensorPlan } from '../runtimes/writer';

export const KEEP = 'keep';

export interface FormatAssignment {
  items: TensorPlan[];
  problems: Problem[];
  /** Warnings that hold only as long as no allocator chooses other formats. */
  fallbacks?: Problem[];
}

/** Whether the name has the pattern's pieces in order, where `*` parts them. */
export function matches(pattern: string, name: string): boolean {
  let position = 0;
  return pattern.split('*').every((piece) => {
    const found = name.indexOf(piece, position);
    position = found + piece.length;
    return found >= 0;
  });
}

/** An override may use the tensor's name in the source, in transformers or in the result. */
export function overrideOf(
  { recipe: { overrides = [] } }: Scheme,
  weight: ModelWeight,
  name: string,
): Override | undefined {
  const isMatrix = weight.dimensions.length === 2 && holdsFloats(weight);
  return overrides.findLast(
    ({ pattern }) =>
      isMatrix && [weight.name, weight.alias ?? name, name].some((own) => matches(pattern, own)),
  );
}

export function outlineOf(
  { shape, role }: ModelWeight,
  name: string,
  format: Format,
  { method, activations, recipe }: Scheme,
  isLinear = !!role,
): Outline {
  const input =
    activations && isLinear ? { format: activations, isStatic: !!recipe.staticActivations } : undefined;
  return {
    name,
    shape,
    parts: [{ region: whole(shape), format }],
    input,
    rotations: isLinear ? rotationsFor(method, shape.columns, format) : [],
  };
}

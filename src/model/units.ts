/** A layer has two halves around the residual stream. In each, a unit widens its input and projects it back. */

import type { Layer, Mlp } from './architecture';

export const HALVES = ['attention', 'mlp'] as const;
export type Half = (typeof HALVES)[number];

/** The attention, an MLP, or one expert. Modules have their full names. */
export interface Unit {
  layer: Layer;
  half: Half;
  inputs: string[];
  output: string;
  mlp?: Mlp;
  expert?: number;
}

export function unitsOf(layer: Layer, half: Half): Unit[] {
  const { prefix, modules, mlp } = layer;
  const unit = (inputs: string[], output: string): Unit => ({
    layer,
    half,
    inputs: inputs.map((name) => prefix + name),
    output: prefix + output,
  });
  if (half === 'attention') return [unit(modules.qkv, modules.output)];
  if (!('router' in mlp)) return [{ ...unit(mlp.inputs, mlp.output), mlp }];
  return mlp.experts.map((own, expert) => ({ ...unit(own.inputs, own.output), mlp: own, expert }));
}

/** `after` norms the unit's output before it joins the stream. */
export function normsOf({ prefix, modules }: Layer, half: Half): { before: string; after?: string } {
  const [before, after] =
    half === 'attention'
      ? [modules.attentionNorm, modules.attentionOutputNorm]
      : [modules.mlpNorm, modules.mlpOutputNorm];
  return { before: prefix + before, after: after && prefix + after };
}

/** What running a model takes, in the multiplications of an F32 product. */

import { sum } from 'd3-array';

import { type Architecture, headModules, layerModules } from '../model/architecture';
import type { Linear, Module } from '../model/modules';
import { costOf } from '../model/stream';
import { area } from '../protocol/geometry';
import { relativeCosts } from '../tensor/speed';

/** What the norms, activations and attention around a product come to, for each value that enters or leaves it. */
export const VALUE_COST = 250;

/** For one token. An expert counts by its share of the tokens. */
export const forwardWork = (linears: readonly Linear[]): number => {
  const { fast } = relativeCosts();
  return sum(
    linears,
    ({ shape, tokenShare = 1 }) =>
      tokenShare * (fast * area(shape) + VALUE_COST * (shape.rows + shape.columns)),
  );
};

export interface ModelWork {
  /** The weights of the layers' products, and those of them that a token meets. */
  all: number;
  active: number;
  /** For one token, in fast products: through the layers, and through the head and all the way back. */
  forward: number;
  backward: number;
}

const linearsOf = (modules: readonly Module[]): Linear[] =>
  modules.filter((module) => module.kind === 'linear');

/** For one token, through any modules. */
export const tokenWork = (modules: readonly Module[]): number => forwardWork(linearsOf(modules));

export function modelWork(architecture: Architecture): ModelWork {
  const linears = linearsOf(architecture.layers.flatMap(layerModules));
  const forward = forwardWork(linears);
  return {
    all: sum(linears, ({ shape }) => area(shape)),
    active: costOf(linears),
    forward,
    backward: 3 * forward + 2 * tokenWork(headModules(architecture)),
  };
}

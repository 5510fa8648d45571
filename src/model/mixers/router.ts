/** A router chooses each token's experts, and what share of each one's output it gets. */

import { itemAt } from '../../protocol/lists';
import { ascending, topColumns } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import { Tensor } from '../../tensor/tensor';
import type { Config } from '../config';
import type { Linear, Module } from '../modules';
import type { Scope } from '../scope';
import type { Hyperparameters, Ops } from './mixer';

export interface RouterOptions {
  count: number;
  perToken: number;
  /** Whether the chosen experts' shares are scaled to add up to one. */
  renormalize: boolean;
  path?: string;
  /** Scores by a sigmoid in place of a softmax. The bias at this path counts in the choice, and not in the shares. */
  sigmoid?: { bias: string };
  /** Experts are chosen only in the groups whose two best score highest. */
  groups?: { count: number; perToken: number };
  /** Of all shares. */
  scale?: number;
  /** Gemma 4 norms the router's input itself, and learns a gain for each input channel and each expert. */
  gains?: { inputs: string; experts: string; epsilon: number };
}

export interface Routing {
  /** The tokens of each expert. */
  routes: Uint32Array[];
  /** [tokens, experts]. Only those of the chosen experts mean anything. */
  shares: Tensor;
}

export interface Router {
  projection: Linear;
  modules: Module[];
  /** From the mixer's input to the projection's. */
  input: (ops: Ops, x: Tensor) => Tensor;
  route: (ops: Ops, x: Tensor) => Routing;
  /** The tokens of each expert. One with fewer than `least` also gets those that came nearest to choosing it. */
  nearestTokens: (ops: Ops, x: Tensor, least: number) => Uint32Array[];
  hyperparameters: Hyperparameters;
  traits: Record<string, unknown>;
}

const SHUT_OUT = -1e30;
/** llama.cpp's number for it. */
export const SIGMOID_GATING = 2;

/** Each family has its own key for the count. */
export function readChoice(
  config: Config,
  countKey: string,
  perTokenKey = 'num_experts_per_tok',
): Pick<RouterOptions, 'count' | 'perToken'> {
  const count = config.repeats(config.has('num_local_experts') ? 'num_local_experts' : countKey);
  const perToken = config.count(perTokenKey);
  if (perToken > count) throw config.refuse(perTokenKey, `and there are only ${count} experts`);
  return { count, perToken };
}

/** DeepSeek V3's, which GLM and Nemotron have too. */
export function readGroupedRouter(config: Config): RouterOptions {
  const choice = readChoice(config, 'n_routed_experts');
  const groups = { count: config.count('n_group', 1), perToken: config.count('topk_group', 1) };
  const size = choice.count / groups.count;
  if (groups.count > 1 && (!Number.isInteger(size) || size < 2))
    throw config.refuse(
      'n_group',
      `which does not divide the ${choice.count} experts into groups of two or more`,
    );
  if (groups.perToken > groups.count || groups.perToken * size < choice.perToken)
    throw config.refuse(
      'topk_group',
      `where there are ${groups.count} groups, and a token needs ${choice.perToken} experts`,
    );
  return {
    ...choice,
    renormalize: config.flag('norm_topk_prob'),
    sigmoid: { bias: 'gate.e_score_correction_bias' },
    groups: groups.count > 1 ? groups : undefined,
    scale: config.number('routed_scaling_factor', 1),
  };
}

export function router(scope: Scope, options: RouterOptions): Router {
  const { count, perToken, renormalize, sigmoid, groups, scale = 1, gains, path = 'gate' } = options;
  const { hiddenSize } = scope;
  const projection = scope.linear(
    path,
    'ffn_gate_inp',
    { rows: count, columns: hiddenSize },
    { role: 'router' },
  );
  const bias = sigmoid && scope.parameter(sigmoid.bias, 'exp_probs_b.bias', [count]);
  const inputGains = gains && scope.parameter(gains.inputs, 'ffn_gate_inp.scale', [hiddenSize]);
  const expertGains = gains && scope.parameter(gains.experts, 'ffn_down_exps.scale', [count]);

  const input: Router['input'] = (ops, x) =>
    inputGains
      ? f.multiply(f.rmsNorm(x, gains.epsilon), f.scale(ops.weight(inputGains), hiddenSize ** -0.5))
      : x;

  /** What experts are chosen by, [tokens, experts]. */
  function preferences(ops: Ops, logits: Tensor): Tensor {
    const scores = bias ? logits.map('sigmoid').add(ops.weight(bias)) : logits;
    return groups ? withinBestGroups(scores, groups) : scores;
  }

  function route(ops: Ops, x: Tensor): Routing {
    const logits = ops.linear(projection, input(ops, x)); // [tokens, experts]
    const { routes, shutOut } = chooseExperts(preferences(ops, logits), perToken);
    const logScores = sigmoid
      ? f.scale(f.activate(f.scale(logits, -1), 'softplus'), -1)
      : f.logSoftmax(logits);
    const shares = f.scale(f.exp(renormalize ? f.logSoftmax(f.add(logScores, shutOut)) : logScores), scale);
    return { routes, shares: expertGains ? f.multiply(shares, ops.weight(expertGains)) : shares };
  }

  function nearestTokens(ops: Ops, x: Tensor, least: number): Uint32Array[] {
    const scores = preferences(ops, ops.linear(projection, input(ops, x)));
    const { routes } = chooseExperts(scores, perToken);
    if (routes.every(({ length }) => length >= least)) return routes;
    const tokens = x.shape.rows;
    const lastChosen = topColumns(scores, perToken).sliceColumns({ start: perToken - 1, end: perToken });
    // [experts, tokens]: how far each falls short of a token's last choice. Those chosen are at zero or below.
    const shortfalls = scores.subtract(f.pick(scores, lastChosen)).multiply(-1).transpose().toArray();
    return routes.map((own, expert) =>
      own.length >= least
        ? own
        : ascending(shortfalls.subarray(expert * tokens, (expert + 1) * tokens))
            .slice(0, least)
            .sort(),
    );
  }

  return {
    projection,
    modules: [projection, bias, inputGains, expertGains].filter((module) => !!module),
    input,
    route,
    nearestTokens,
    hyperparameters: {
      expert_count: count,
      expert_used_count: perToken,
      ...(sigmoid && {
        expert_gating_func: SIGMOID_GATING,
        expert_weights_norm: renormalize,
        expert_weights_scale: { float: scale },
        expert_group_count: groups?.count,
        expert_group_used_count: groups?.perToken,
      }),
    },
    traits: { 'mix of experts': [renormalize, scale, groups] },
  };
}

function withinBestGroups(scores: Tensor, groups: NonNullable<RouterOptions['groups']>): Tensor {
  const byGroup = scores.reshape(scores.shape.columns / groups.count); // [tokens × groups, experts of a group]
  const bestTwo = f.pick(byGroup, topColumns(byGroup, 2)).pool({ rows: 1, columns: 2 }, 'sum');
  const { shutOut } = chooseExperts(bestTwo.reshape(groups.count), groups.perToken);
  return byGroup.add(shutOut.reshape(1)).reshape(scores.shape.columns);
}

/** The tokens of each expert, and what to add to the scores so that softmax ignores the experts not chosen. */
function chooseExperts(scores: Tensor, perToken: number): { routes: Uint32Array[]; shutOut: Tensor } {
  const { rows, columns } = scores.shape;
  const routes = Array.from({ length: columns }, (): number[] => []);
  const shutOut = new Float32Array(rows * columns).fill(SHUT_OUT);
  topColumns(scores, perToken)
    .toArray()
    .forEach((expert, index) => {
      const token = Math.floor(index / perToken);
      itemAt(routes, expert).push(token);
      shutOut[token * columns + expert] = 0;
    });
  return {
    routes: routes.map((tokens) => Uint32Array.from(tokens)),
    shutOut: Tensor.of(shutOut, scores.shape),
  };
}

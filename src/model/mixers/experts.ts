/** A mixture of experts, perhaps beside a shared expert that every token gets. */

import type { Span } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import * as f from '../../tensor/differentiable';
import type { Tensor } from '../../tensor/tensor';
import type { Norm } from '../modules';
import type { Scope } from '../scope';
import { type InputSite, type Mixer, type Ops, streamSite } from './mixer';
import { mlp, type Mlp, type MlpOptions } from './mlp';
import { router, type RouterOptions } from './router';

export interface ExpertsOptions {
  router: RouterOptions;
  expert: MlpOptions;
  /** Qwen's is behind a sigmoid gate. */
  shared?: { path: string; intermediateSize: number; gate?: string };
  /** Of the experts' input, where the router's does not pass it. */
  norm?: Norm;
}

const SHARED_INPUT = { scale: 'its input is shared with the router and the other experts' };

export function experts(scope: Scope, options: ExpertsOptions): Mixer {
  const { count, perToken } = options.router;
  const { hiddenSize } = scope;
  const { norm } = options;
  const routing = router(scope, options.router);
  const routed = Array.from({ length: count }, (_, expert) => {
    const place = {
      expert,
      tokenShare: perToken / count,
      labelPrefix: `expert ${expert} `,
      ggufSuffix: '_exps',
    };
    return mlp(scope.within(`experts.${expert}`, place), options.expert);
  });
  const shared =
    options.shared &&
    mlp(scope.within(options.shared.path, { labelPrefix: 'shared ', ggufSuffix: '_shexp' }), {
      ...options.expert,
      intermediateSize: options.shared.intermediateSize,
    });
  const sharedGate = options.shared?.gate
    ? scope.linear(
        options.shared.gate,
        'ffn_gate_inp_shexp',
        { rows: 1, columns: hiddenSize },
        { role: 'router' },
      )
    : undefined;

  const expertsInput = (ops: Ops, x: Tensor): Tensor => (norm ? ops.norm(norm, x) : x);
  const forward: Mixer['forward'] = (ops, x) => forwardThrough(ops, x, { start: 0, end: count });

  function forwardThrough(ops: Ops, x: Tensor, { start, end }: Span): Tensor {
    const { routes, shares } = routing.route(ops, x);
    const input = expertsInput(ops, x);
    const chosen = routed.flatMap((expert, index) => {
      const tokens = itemAt(routes, index);
      return index >= start && index < end && tokens.length > 0 ? { expert, index, tokens } : [];
    });
    const outputs = chosen.map(({ expert, index, tokens }) => {
      const share = f.gatherRows(f.sliceColumns(shares, index, 1), tokens);
      return f.multiply(expert.forward(ops, f.gatherRows(input, tokens), tokens), share);
    });
    const rows = Uint32Array.from(chosen.flatMap(({ tokens }) => [...tokens]));
    const mixed =
      outputs.length > 0 ? f.scatterRows(f.stackRows(outputs), rows, x.shape.rows) : x.zerosLike(x.shape);
    if (!shared || start > 0) return mixed;
    const gate = sharedGate && f.activate(ops.linear(sharedGate, x), 'sigmoid'); // [tokens, 1]
    const output = shared.forward(ops, input);
    return f.add(mixed, gate ? f.multiply(output, gate) : output);
  }

  const routers = [routing.projection, ...(sharedGate ? [sharedGate] : [])];
  const sitesOf = ({ sites }: Mlp, expert?: number): InputSite[] =>
    sites.map((site) => ({
      ...site,
      expert,
      folds: site.folds ?? SHARED_INPUT,
      activation: (ops, x) => site.activation(ops, expertsInput(ops, x)),
    }));
  const routerSite = norm
    ? {
        ...streamSite(routers, hiddenSize, (ops, x) => ops.linear(routing.projection, x)),
        activation: routing.input,
      }
    : streamSite(routers, hiddenSize, forward);
  const { intermediateSize, activation } = options.expert;
  return {
    title: 'Experts',
    modules: [
      ...routing.modules,
      ...[sharedGate, norm].filter((module) => !!module),
      ...(shared?.modules ?? []),
      ...routed.flatMap(({ modules }) => modules),
    ],
    sites: [
      { ...routerSite, folds: SHARED_INPUT },
      ...(shared ? sitesOf(shared) : []),
      ...routed.flatMap(sitesOf),
    ],
    forward,
    experts: { count, perToken, tokensFor: routing.nearestTokens, forward: forwardThrough },
    hyperparameters: {
      feed_forward_length: intermediateSize,
      ...routing.hyperparameters,
      expert_feed_forward_length: intermediateSize,
      expert_shared_feed_forward_length: options.shared?.intermediateSize,
    },
    traits: { 'activation function': activation, ...routing.traits },
  };
}

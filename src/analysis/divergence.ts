/** How far one model's predictions lie from another's, token by token. */

import {
  loadHead,
  LOGITS_AT_ONCE,
  type Network,
  REDUCED_AT_ONCE,
  requireFinite,
  rowSpans,
  type RunControl,
  type Segment,
  type Sequence,
} from '../model/stream';
import type { Divergence } from '../protocol/jobs';
import { pick, topColumns } from '../tensor/algebra';
import { logSoftmax } from '../tensor/differentiable';
import { pause } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import { ROW, type Tensor } from '../tensor/tensor';
import { followingTokens } from './loss';

/** The reference's likeliest tokens that the top-k KL keeps apart. */
const TOP_K = 128;
const PREDICTIONS = 5;

/** One side's view of each position. The predictions have `PREDICTIONS` entries per position. */
interface Opinions {
  /** Of the token that follows. The last of a sequence has none, and holds zero. */
  logLikelihood: number[];
  predictedIds: number[];
  predictedProbabilities: number[];
}

/** Over all positions of all sequences, in order. */
export interface TokenScores {
  kl: number[];
  topKl: number[];
  reference: Opinions;
  candidate: Opinions;
}

/** A network, and its states after the last layer. */
export interface Outcome {
  network: Network;
  finals: readonly Tensor[];
}

export async function scoreTokens(
  reference: Outcome,
  candidate: Outcome,
  sequences: readonly Sequence[],
  pace: RunControl,
): Promise<TokenScores> {
  const opinions = (): Opinions => ({ logLikelihood: [], predictedIds: [], predictedProbabilities: [] });
  const scores: TokenScores = { kl: [], topKl: [], reference: opinions(), candidate: opinions() };
  using referenceHead = await loadHead(reference.network);
  using candidateHead = await loadHead(candidate.network);
  for (const [index, ids] of sequences.entries()) {
    for (const span of rowSpans(
      { rows: ids.length, columns: reference.network.architecture.vocabSize },
      LOGITS_AT_ONCE,
    )) {
      await pause(pace.signal);
      pace.advance?.(2 * referenceHead.cost * (span.end - span.start), 'comparing predictions');
      const logitsOf = ({ network, finals }: Outcome, head: Segment): Tensor =>
        scoped(() => {
          const rows = finals[index]?.sliceRows(span);
          if (!rows) throw new Error('A sequence has no final state.');
          return requireFinite(head.decoder().logits(rows), network, 'a logit', index);
        });
      using p = logitsOf(reference, referenceHead);
      using q = logitsOf(candidate, candidateHead);
      for (const rows of rowSpans(p.shape, REDUCED_AT_ONCE)) {
        const positions = { start: span.start + rows.start, end: span.start + rows.end };
        scoped(() =>
          addScores(
            scores,
            logSoftmax(p.sliceRows(rows)),
            logSoftmax(q.sliceRows(rows)),
            followingTokens(ids, positions),
          ),
        );
      }
    }
  }
  return scores;
}

function addScores(scores: TokenScores, logP: Tensor, logQ: Tensor, labels: Tensor): void {
  const likeliest = topColumns(logP, Math.min(TOP_K, logP.shape.columns));
  scores.kl.push(...klOf(logP, logQ).toArray());
  scores.topKl.push(...topKlOf(pick(logP, likeliest), pick(logQ, likeliest)));
  for (const [opinions, logs] of [
    [scores.reference, logP],
    [scores.candidate, logQ],
  ] as const) {
    const predicted = topColumns(logs, Math.min(PREDICTIONS, logs.shape.columns));
    opinions.logLikelihood.push(...pick(logs, labels.max(0)).multiply(labels.add(1).min(1)).toArray());
    opinions.predictedIds.push(...predicted.toArray());
    opinions.predictedProbabilities.push(...pick(logs, predicted).map('exp').toArray());
  }
}

const klOf = (logP: Tensor, logQ: Tensor): Tensor =>
  logP.subtract(logQ).multiply(logP.map('exp')).pool(ROW, 'sum');

/** KL with all other tokens lumped into one, from the log-probabilities of those kept apart. */
export function topKlOf(logP: Tensor, logQ: Tensor): number[] {
  const [restP, restQ] = [logP, logQ].map((logs) =>
    Array.from(logs.map('exp').pool(ROW, 'sum').toArray(), (mass) => 1 - mass),
  );
  // F32 cannot tell a rest below this from none.
  const resolution = 1e-6;
  return Array.from(klOf(logP, logQ).toArray(), (kl, row) => {
    const [p = 0, q = 0] = [restP?.[row], restQ?.[row]];
    return p > resolution ? kl + p * Math.log(p / Math.max(q, resolution)) : kl;
  });
}

const mean = (values: readonly number[]): number =>
  values.reduce((sum, value) => sum + value, 0) / values.length;

function standardError(samples: number[]): number {
  const centre = mean(samples);
  return Math.sqrt(mean(samples.map((sample) => (sample - centre) ** 2)) / (samples.length - 1));
}

export function perplexity({ logLikelihood }: Opinions, sequences: readonly Sequence[]): number {
  return Math.exp((-mean(logLikelihood) * logLikelihood.length) / (logLikelihood.length - sequences.length));
}

/** Neighbouring tokens are alike, so the error is taken over sequences if there are several. */
export function summarizeScores(
  { kl, topKl, reference, candidate }: TokenScores,
  sequences: readonly Sequence[],
): Divergence {
  let end = 0;
  const bySequence = sequences.map(({ length }) => mean(kl.slice(end, (end += length))));
  const sorted = Float64Array.from(kl).sort();
  const percentile = (share: number): number => sorted[Math.ceil(share * sorted.length) - 1] ?? NaN;
  const stride = reference.predictedIds.length / kl.length;
  return {
    kl: mean(kl),
    klError: standardError(sequences.length > 1 ? bySequence : kl),
    klPercentiles: { p50: percentile(0.5), p90: percentile(0.9), p99: percentile(0.99), max: percentile(1) },
    topKl: mean(topKl),
    perplexity: perplexity(candidate, sequences),
    top1: mean(
      kl.map((_, token) =>
        Number(reference.predictedIds[token * stride] === candidate.predictedIds[token * stride]),
      ),
    ),
  };
}

/** Measures each point of a sweep that its results do not have yet. */

import path from 'node:path';

import { statIfPresent } from '../../checkpoint/files';
import { runnable } from '../../loading/network';
import { openWholeModel } from '../../loading/open';
import { bundledText, loadText, plainIds } from '../../loading/text';
import { resolveRequest } from '../../plan/recipe-file';
import type { EngineSettings } from '../../protocol/engine';
import { badInput, Failure, isCancellation } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import type { CompareRequest, Comparison } from '../../protocol/jobs';
import {
  SWEEP_VERSION,
  type SweepOutcome,
  type SweepPoint,
  type SweepRequest,
  type SweepResults,
} from '../../protocol/sweep';
import { withCache } from '../cache/bounds';
import { digestFile, digestOf } from '../cache/digest';
import { hashOf, resultHashOf } from '../cache/store';
import { compare } from '../compare/compare';
import { type JobCall, Meter } from '../progress';
import { judgeClaims } from './claims';
import { readResults, readSweep, writeResults } from './files';
import { connectToRay } from './ray';
import { memoryOfPoint } from './reservation';
import { withAdapter } from '../../protocol/merged';
import { openAdapter } from '../../loading/adapters/adapter';

interface Task extends Pick<SweepPoint, 'name' | 'key'> {
  request: CompareRequest;
  /** What it needs on a machine that has at most so much. */
  memoryWithin: (mostBytes?: number) => Promise<number>;
}

/** Measures one point. The share is how far it has come. */
export type Runner = (task: Task, advance: (share: number) => void) => Promise<Comparison>;

export async function sweep(
  request: SweepRequest,
  settings: EngineSettings,
  call: JobCall,
): Promise<SweepOutcome> {
  const { out, ...asked } = await readSweep(request);
  const model = withAdapter(asked.model, request.adapter && (await openAdapter(request.adapter)).path);
  const { signal } = call;
  const network = runnable(await openWholeModel(model));
  const text = await loadText(network, 'evaluation', asked.text);
  const basis = hashOf(await digestOf(network.model, signal), plainIds(text));
  if (out === path.resolve(request.file))
    throw badInput(`${request.file} names itself as "out". Choose another file.`);
  const earlier = !request.force && (await statIfPresent(out)) ? await readResults(out) : undefined;
  if (earlier && earlier.basis !== basis)
    throw badInput(
      `${out} has results for another model or text. Give the sweep another "out", or pass --force to replace them.`,
    );

  const points = new Map<string, SweepPoint>();
  // Two names may mean one recipe.
  const keys = new Map<string, string>();
  for (const point of asked.points) {
    const { recipe } = await resolveRequest(point.recipe);
    const file = await digestFile(recipe.calibration?.file ?? bundledText('calibration'), signal);
    const key = resultHashOf(
      basis,
      { ...recipe, calibration: { ...recipe.calibration, file } },
      settings.seed ?? 0,
    );
    keys.set(point.name, key);
    const { score, seconds } = earlier?.points.find((own) => own.key === key) ?? {};
    if (!points.has(key))
      points.set(key, { ...point, key, seconds, score: score && { ...score, name: point.name } });
  }
  const waiting = [...points.values()].filter(({ score }) => !score);
  const skipped = points.size - waiting.length;
  // Points that have left the grid are still results.
  const others = earlier?.points.filter(({ key, score }) => score && !points.has(key)) ?? [];
  const results: SweepResults = {
    ...earlier,
    version: SWEEP_VERSION,
    model,
    text: asked.text,
    basis,
    points: [...points.values(), ...others],
  };
  let written = writeResults(out, results);
  await written;

  const here: Runner = ({ request: own }, advance) =>
    withCache(settings, () =>
      compare(own, settings, { signal, update: ({ fraction }) => advance(fraction) }),
    );
  const meter = new Meter(waiting.length, call);
  const watcher = { signal, notify: (notice: string): void => meter.notify(notice) };
  const run = request.ray && waiting.length > 0 ? await connectToRay(request.ray, settings, watcher) : here;
  const taskOf = ({ name, key, recipe }: SweepPoint): Task => ({
    name,
    key,
    request: { reference: model, candidates: [recipe], text: asked.text },
    memoryWithin: (mostBytes) => memoryOfPoint(network, text, recipe, settings, mostBytes),
  });
  const measure = async (point: SweepPoint): Promise<void> => {
    const start = performance.now();
    let done = 0;
    const advance = (share: number): void => {
      meter.advance(Math.max(0, share - done), point.name);
      done = Math.max(done, share);
    };
    try {
      const {
        candidates: [score],
        reference,
        tokens,
      } = await run(taskOf(point), advance);
      point.score = score && { ...score, name: point.name, path: undefined };
      point.seconds = Math.round(performance.now() - start) / 1000;
      Object.assign(results, { reference, tokens });
    } catch (error) {
      if (!(error instanceof Failure) || isCancellation(error)) throw error;
      point.failure = error.message;
    }
    await (written = written.then(() => writeResults(out, results)));
    advance(1);
  };
  const work = async (): Promise<void> => {
    for (let point = waiting.shift(); point; point = waiting.shift()) await measure(point);
  };
  // Every worker must have stopped its job before this one ends.
  const ended = await Promise.allSettled(Array.from({ length: request.ray?.jobs ?? 1 }, work));
  for (const outcome of ended) if (outcome.status === 'rejected') throw outcome.reason;

  const problems = results.points.flatMap(({ name, failure }): Problem[] =>
    failure ? [{ severity: 'error', message: `${name}: ${failure}` }] : [],
  );
  const verdicts = judgeClaims(asked.claims, (name) => points.get(keys.get(name) ?? '')?.score?.kl);
  return { ...results, out, skipped, verdicts, problems };
}

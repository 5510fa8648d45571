/** A whole calibration: transforming the model as a whole, quantizing it layer by layer, and tuning the result. */

import { measureError } from '../../analysis/error';
import { QuantizedWeight } from '../../formats/quantized';
import { allModules } from '../../model/architecture';
import { parameterNames } from '../../model/modules';
import type { Network } from '../../model/stream';
import { itemAt } from '../../protocol/lists';
import { held } from '../../tensor/matrix';
import { owning } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import type { Results } from '../stages';
import type { Calibration } from './quantizer';
import { calibrateSequentially, goesSideBySide } from './sequential';

/**
 * Delivers the decoder's linear layers, the head, and whatever else has changed. Other weights are the caller's to round.
 * The jobs have the same stages and text.
 */
export async function calibrate(network: Network, jobs: readonly Calibration[]): Promise<void> {
  if (!jobs.every(({ method }) => goesSideBySide(method))) {
    for (const job of jobs) await calibrateAlone(network, job);
    return;
  }
  await calibrateSequentially(network, jobs, async (member, finished) => {
    for (const [name, { result, error }] of finished)
      await itemAt(jobs, member).deliver(name, result.share(), error);
  });
}

async function calibrateAlone(given: Network, job: Calibration): Promise<void> {
  const { transforms, tuning } = job.method;
  using transformed = await transforms
    .find(({ modelTransform }) => modelTransform)
    ?.modelTransform?.apply(given, job);
  const network = transformed ?? given;
  const delivered = new Set<string>();
  const deliver: Calibration['deliver'] = (name, result, error) => (
    delivered.add(name),
    job.deliver(name, result, error)
  );

  using results: Results & Disposable = owning(new Map());
  using folded = owning(new Map<string, Tensor>());
  await calibrateSequentially(network, [job], async (_, finished) => {
    for (const [name, { result, error, unrounded }] of finished) {
      const own = result instanceof QuantizedWeight ? unrounded : result;
      if (!tuning?.tune) await deliver(name, result.share(), error);
      else results.set(name, result.share());
      if (tuning?.tune && own) folded.set(name, own.share());
    }
  });
  if (tuning?.tune) {
    const original: Network = {
      ...network,
      load: (name) => Promise.resolve(folded.get(name)?.share() ?? network.load(name)),
    };
    await tuning.tune(original, results, job);
    for (const [name, result] of results) {
      using values = result instanceof QuantizedWeight ? await original.load(name) : undefined;
      await deliver(
        name,
        result.share(),
        values && result instanceof QuantizedWeight
          ? await measureError(result.values(), held(values))
          : undefined,
      );
    }
  }

  for (const name of transformed ? parametersIn(network) : []) {
    if (!delivered.has(name)) await deliver(name, await network.load(name));
    job.journal.entries.turned.add(name);
  }
}

const parametersIn = (network: Network): string[] =>
  allModules(network.architecture)
    .flatMap(parameterNames)
    .filter((name) => network.has(name));

/** Rounds every weight again, under the rotations and the maps that TwinQuant has learned. */

import { InputStats } from '../../../analysis/input-stats';
import { type Basis, type BlockRotation, blockRotation, inputsToBasis } from '../../../formats/basis';
import { QuantizedWeight } from '../../../formats/quantized';
import type { Network } from '../../../model/stream';
import { matmul } from '../../../tensor/algebra';
import { owning, scoped } from '../../../tensor/scope';
import { Tensor } from '../../../tensor/tensor';
import { asStored } from '../../calibration/bases';
import { drawBranches } from '../../calibration/basis-pictures';
import type { Calibration } from '../../calibration/quantizer';
import { quantizeWeight } from '../../pipeline';
import { productOf, roundFactors, valuesOf } from '../../residuals';
import type { Results } from '../../stages';
import type { Variables } from '../descent';
import { mapOf, transformed } from './branches';
import { decomposed, eachProduct, mapIn, type Product, type Twin } from './twins';

export async function roundAgain(
  original: Network,
  results: Results,
  twins: ReadonlyMap<string, Twin>,
  learned: Variables,
  job: Calibration,
): Promise<void> {
  const { method, journal, sequences } = job;
  const turns = new Map<string | undefined, BlockRotation>(
    [...learned].flatMap(([name, value]) =>
      name.startsWith('rotation') ? [[name, asStored(blockRotation(value))]] : [],
    ),
  );
  const basisOf = ({ lead, rotation }: Twin): Basis => [...lead, ...[turns.get(rotation) ?? []].flat()];

  /** Some experts get no token, and so no `stats`. Call it within a scope. */
  function round(name: string, twin: Twin, weights: Tensor, stats?: InputStats): QuantizedWeight {
    const turn = turns.get(twin.rotation);
    const { rest, up, down } = transformed(
      decomposed(twin, weights),
      mapOf(mapIn(learned, name)),
      turn && Tensor.of(turn.values, { rows: turn.size, columns: turn.size }),
    );
    const residual = roundFactors([up, down], twin.outline, rest.shape);
    const target = method.residual?.refits ? rest.add(matmul(up, down)).subtract(productOf(residual)) : rest;
    const known = stats && { importance: stats.meanSquare(), peaks: stats.absMax() };
    const main = quantizeWeight({ name, weights: target, format: twin.outline.format, ...known }, method);
    drawBranches(
      { name, journal, sample: stats?.sample() },
      [target, up, down],
      [main, ...residual].map(valuesOf),
      'as learned',
    );
    return new QuantizedWeight(
      rest.shape,
      main.parts,
      { input: twin.input, basis: basisOf(twin) },
      { residual },
    );
  }

  using seen = owning(new Map<string, InputStats>());
  const observe = ({ name, x }: Product): void => {
    const twin = twins.get(name);
    if (!twin) return;
    const stats = seen.get(name) ?? new InputStats({ meanSquare: true, absMax: true, sample: true });
    seen.set(name, stats);
    stats.add(inputsToBasis(x, basisOf(twin)));
  };
  const roundLayer = (parameters: ReadonlyMap<string, Tensor>): void => {
    for (const [name, weights] of parameters) {
      const twin = twins.get(name);
      if (!twin) continue;
      using stats = seen.get(name);
      seen.delete(name);
      results.get(name)?.[Symbol.dispose]();
      results.set(
        name,
        scoped(() => round(name, twin, weights, stats).share()),
      );
    }
  };
  // With no search that weighs the inputs, one sequence is enough to draw by.
  await eachProduct(
    original,
    method.scales.needs ? sequences : sequences.slice(0, 1),
    job,
    observe,
    roundLayer,
  );
}

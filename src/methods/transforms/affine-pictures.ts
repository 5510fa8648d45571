/** Pictures of a learned map of the residual stream. */

import { toBasis } from '../../formats/basis';
import { blockOf } from '../../formats/catalogue';
import type { Format } from '../../formats/format';
import { largestHadamard } from '../../formats/hadamard';
import type { Layer } from '../../model/architecture';
import { finalStates, type Network } from '../../model/stream';
import { matmul, OVER_COLUMNS, OVER_ROWS, stackRows } from '../../tensor/algebra';
import { identity, outsideBlocks, spectralNorm } from '../../tensor/decompositions';
import { owning, scoped } from '../../tensor/scope';
import { COLUMN, type Tensor } from '../../tensor/tensor';
import { fakeQuantize } from '../activations';
import type { Calibration } from '../calibration/quantizer';
import { rms } from '../calibration/rounding-stats';
import type { Journal } from '../journal';
import { sizeFor } from './rotations';
import type { Affine } from './stream';

const BLOCKS = [8, 16, 32, 64, 128];

/** Call it within a scope. */
export function drawDrift(journal: Journal, step: number, matrix: Tensor, block: number): void {
  const size = matrix.shape.rows;
  const frame = {
    title: "The stream's map as it learns",
    x: { label: 'Step' },
    y: { label: 'Spectral norm' },
  };
  const figures = {
    'Distance from a rotation': matmul(matrix, matrix, OVER_ROWS).subtract(identity(size)),
    'Outside its blocks': matrix.multiply(outsideBlocks(size, block)),
  };
  for (const [name, figure] of Object.entries(figures))
    journal.plot(frame, { name, style: 'line', x: [step], y: [spectralNorm(figure)] });
}

/** The squared error in each channel of inputs that are mapped, rounded and mapped back. Call it within a scope. */
function errorsUnder(x: Tensor, { matrix, inverse, shift }: Affine, format: Format): Tensor {
  const mapped = matmul(x, matrix, OVER_COLUMNS).add(shift ?? 0);
  const error = matmul(fakeQuantize(mapped, { format }).subtract(mapped), inverse, OVER_COLUMNS);
  return error.map('square').pool(COLUMN, 'sum').divide(x.shape.rows);
}

export async function drawMap(
  network: Network,
  map: Affine,
  format: Format,
  { journal, sequences, signal }: Calibration,
): Promise<void> {
  const { hiddenSize: width, finalNorm } = network.architecture;
  using samples = owning<Tensor[]>([]);
  const afterLayer = (_: Layer, inputs: readonly Tensor[]): void =>
    void samples.push(...inputs.map((x) => scoped(() => x.divide(rms(x, finalNorm?.epsilon ?? 0)))));
  (await finalStates(network, sequences.slice(0, 1), { signal, afterLayer }))[Symbol.dispose]();
  scoped(() => {
    const [all, block] = [stackRows(samples), blockOf(sizeFor(0, width, format))];
    journal.paint(
      { title: "The stream's map", x: { label: 'From channel' }, y: { label: 'To channel' }, unit: 'Entry' },
      map.matrix,
    );
    journal.paint(
      {
        title: 'Error of the rounded stream',
        x: { label: 'Block of channels' },
        y: { label: 'Layer' },
        unit: 'Mean squared error',
      },
      stackRows(samples.map((x) => errorsUnder(x, map, format).pool(block, 'sum').divide(block.columns))),
    );
    const turning = (size: number): Affine => {
      const matrix = toBasis(identity(width), [{ kind: 'hadamard', size }]);
      return { matrix, inverse: matrix.transpose() };
    };
    const choices = {
      None: () => turning(1),
      'Block Hadamard': turning,
      'Full Hadamard': () => turning(largestHadamard(width)),
      Learned: () => map,
    };
    const x = BLOCKS.filter((size) => width % size === 0);
    const frame = {
      title: 'Error of the rounded stream against block size',
      x: { label: 'Block', log: true },
      y: { label: 'Mean squared error' },
    };
    for (const [name, mapFor] of Object.entries<(size: number) => Affine>(choices)) {
      const y = x.map((size) =>
        scoped(
          () => errorsUnder(all, mapFor(size), { ...format, block: blockOf(size) }).reduce('sum') / width,
        ),
      );
      journal.plot(frame, { name, style: 'line', x, y });
    }
  });
}

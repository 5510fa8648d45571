/** From "NeUQI: Near-Optimal Uniform Quantization Parameter Initialization". */

import { sweepZeroPoints } from '../../tensor/fitting';
import { scoped } from '../../tensor/scope';
import { ROW } from '../../tensor/tensor';
import { declare, option, type ScaleFitter, type Task } from '../stages';
import { idealScales } from './moments';
import { sharedScalesFor } from './storable';
import { importanceOf } from './importance';
import { leastError } from './trials';

/** A block of equal weights has no range, and any scale serves it. */
const LEAST_SCALE = 1e-9;

export const neuqi = declare(
  'neuqi',
  'For each of many scales, the best real zero point, found exactly by a sweep.',
  {
    coarse: option.count(64, 1, 4096, 'Scales in the first scan'),
    fine: option.count(2048, 1, 65536, 'The second scan steps by one in this many of the widest scale'),
  },
  (scan): ScaleFitter => ({
    needs: 'importance',
    cost: { tokens: 300 * (scan.coarse / 2 + scan.fine / scan.coarse) },
    refuse: ({ offset, block }) =>
      offset && block.rows === 1
        ? undefined
        : 'it needs blocks within a row that have a real offset, such as uint3:offset=f16 or q4_1',
    fit: (task) =>
      scoped(() => {
        const { name, weights, format, journal } = task;
        const [importance, plain] = [importanceOf(task), idealScales(weights, format)];
        const widest = plain.scales.max(LEAST_SCALE);
        const fit = sweepZeroPoints(weights, importance, widest, {
          ...scan,
          levels: format.element.levels.length,
        });
        journal?.map(
          'Mean scale ÷ min-max scale',
          name,
          fit.scales.divide(widest).reduce('sum') / (widest.shape.rows * widest.shape.columns),
        );
        if (journal?.specimen?.name === name) drawBlock(task);
        return leastError(task, { importance }, [fit, plain], sharedScalesFor(fit, format, task.globalScale));
      }),
  }),
);

function drawBlock(task: Task): void {
  const { name, weights, format, journal } = task;
  const width = Math.min(format.block.columns, weights.shape.columns);
  const [row, column] = [
    (journal?.specimen?.row ?? 0) % weights.shape.rows,
    (journal?.specimen?.column ?? 0) % weights.shape.columns,
  ];
  const columns = { start: column - (column % width), end: column - (column % width) + width };
  const [block, importance] = [
    weights.sliceRows({ start: row, end: row + 1 }).sliceColumns(columns),
    importanceOf(task).sliceColumns(columns),
  ];
  const widest = idealScales(block, { ...format, block: ROW }).scales.max(LEAST_SCALE);
  const x = Array.from({ length: 171 }, (_, step) => 0.25 + step / 200);
  const y = x.map((share) =>
    scoped(() =>
      sweepZeroPoints(block, importance, widest.multiply(share), {
        levels: format.element.levels.length,
        coarse: 1,
        fine: 1,
      }).losses.reduce('sum'),
    ),
  );
  const minima = [...x.keys()].filter((step) =>
    [-1, 1].every((side) => (y[step] ?? 0) < (y[step + side] ?? 0)),
  );
  const frame = {
    title: `Loss against scale: ${name}, row ${row}, from column ${columns.start}`,
    x: { label: 'Scale ÷ min-max scale' },
    y: { label: 'Weighted squared error', log: true },
  };
  journal?.plot(frame, { name: 'With its best zero point', style: 'line', x, y });
  journal?.plot(frame, {
    name: 'Local minima',
    style: 'points',
    x: minima.map((step) => x[step] ?? NaN),
    y: minima.map((step) => y[step] ?? NaN),
  });
}

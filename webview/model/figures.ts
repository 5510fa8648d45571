/** The per-tensor figures that can colour the model map. */

import { product } from '../../src/protocol/geometry';
import type { Inspection, TensorFigures, TensorSummary } from '../../src/protocol/inspection';
import type { TensorMap } from '../../src/protocol/pictures';
import type { TensorSaliency } from '../../src/protocol/saliency';
import { formatBits, formatCount, formatPercent } from '../../src/protocol/wording';
import { significant } from '../charts/numbers';

export type Row = TensorSummary & Partial<TensorFigures & TensorSaliency> & { isPinned?: boolean };

export interface TensorFigure {
  key: string;
  label: string;
  /** Headers cannot tell it; the whole model must be read. */
  measured?: boolean;
  /** It spans orders of magnitude. */
  logarithmic?: boolean;
  value: (row: Row) => number | undefined;
  format: (value: number) => string;
}

export const ERROR: TensorFigure = {
  key: 'error',
  label: 'Relative error',
  measured: true,
  value: (row) => row.relativeError,
  format: formatPercent,
};

export const PEAK: TensorFigure = {
  key: 'peak',
  label: 'Peak ÷ RMS',
  measured: true,
  value: ({ peak, rms }) => (peak !== undefined && rms ? peak / rms : undefined),
  format: (value) => `${significant(value)}×`,
};

export const BITS: TensorFigure = {
  key: 'bits',
  label: 'Bits per weight',
  value: (row) => row.bitsPerWeight,
  format: formatBits,
};

export const FIGURES: TensorFigure[] = [
  ERROR,
  PEAK,
  {
    key: 'rms',
    label: 'RMS',
    measured: true,
    value: (row) => row.rms,
    format: (value) => significant(value),
  },
  BITS,
  {
    key: 'parameters',
    label: 'Parameters',
    value: (row) => product(row.shape),
    format: (value) => formatCount(Math.round(value)),
  },
];

const scored = (key: string, label: string, value: TensorFigure['value']): TensorFigure => ({
  key,
  label,
  value,
  logarithmic: true,
  format: (score) => significant(score, 2),
});

export const TOTAL = scored('total', 'Total', ({ total }) => total);
export const MEAN = scored('mean', 'Mean', ({ total, shape }) => total && total / product(shape));
export const PREDICTED_KL = scored('kl', 'Predicted KL', ({ predictedKl }) => predictedKl);

/** Each tensor with what is known of it. */
export function withFigures(tensors: TensorSummary[], figures: Iterable<{ name: string }> = []): Row[] {
  const byName = new Map(Array.from(figures, (tensor) => [tensor.name, tensor]));
  return tensors.map((tensor) => ({ ...tensor, ...byName.get(tensor.name) }));
}

export function describeFigure(figure: TensorFigure, row: Row): string {
  const value = figure.value(row);
  return value === undefined ? '–' : figure.format(value);
}

export const figureOf = ({ title, log, values }: TensorMap): TensorFigure => ({
  key: title,
  label: title,
  logarithmic: log,
  value: ({ name }) => (Object.hasOwn(values, name) ? values[name] : undefined),
  format: (value) => significant(value),
});

/** With each stack of experts taken apart, as jobs see them. */
export const matricesOf = ({ tensors }: Inspection): TensorSummary[] =>
  tensors.flatMap((tensor) => tensor.members ?? tensor).filter(({ shape }) => shape.length === 2);

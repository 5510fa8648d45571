/** The per-tensor figures that can colour the model map. */

import { max } from 'd3';

import type { Notation } from '../protocol/drawings';
import { product } from '../protocol/geometry';
import type { Inspection, TensorFigures, TensorSummary } from '../protocol/inspection';
import type { TensorMap } from '../protocol/pictures';
import type { TensorSaliency } from '../protocol/saliency';
import { NOTATIONS } from './numbers';

export type Row = TensorSummary & Partial<TensorFigures & TensorSaliency> & { isPinned?: boolean };

export interface TensorFigure {
  key: string;
  label: string;
  /** Headers cannot tell it; the whole model must be read. */
  measured?: boolean;
  /** It spans orders of magnitude. */
  logarithmic?: boolean;
  value: (row: Row) => number | undefined;
  notation: Notation;
}

export const ERROR: TensorFigure = {
  key: 'error',
  label: 'Relative error',
  measured: true,
  value: (row) => row.relativeError,
  notation: 'percent',
};

export const PEAK: TensorFigure = {
  key: 'peak',
  label: 'Peak ÷ RMS',
  measured: true,
  value: ({ peak, rms }) => (peak !== undefined && rms ? peak / rms : undefined),
  notation: 'times',
};

export const BITS: TensorFigure = {
  key: 'bits',
  label: 'Bits per weight',
  value: (row) => row.bitsPerWeight,
  notation: 'bits',
};

export const FIGURES: TensorFigure[] = [
  ERROR,
  PEAK,
  {
    key: 'rms',
    label: 'RMS',
    measured: true,
    value: (row) => row.rms,
    notation: 'plain',
  },
  BITS,
  {
    key: 'parameters',
    label: 'Parameters',
    value: (row) => product(row.shape),
    notation: 'count',
  },
];

const scored = (key: string, label: string, value: TensorFigure['value']): TensorFigure => ({
  key,
  label,
  value,
  logarithmic: true,
  notation: 'rough',
});

export const TOTAL = scored('total', 'Total', ({ total }) => total);
export const MEAN = scored('mean', 'Mean', ({ total, shape }) => total && total / product(shape));
export const PREDICTED_KL = scored('kl', 'Predicted KL', ({ predictedKl }) => predictedKl);

/** Each tensor with what is known of it. */
export function withFigures(tensors: TensorSummary[], figures: Iterable<{ name: string }> = []): Row[] {
  const byName = new Map(Array.from(figures, (tensor) => [tensor.name, tensor]));
  const rowOf = (tensor: TensorSummary): Row => ({
    ...tensor,
    ...byName.get(tensor.name),
    members: tensor.members?.map(rowOf),
  });
  return tensors.map(rowOf);
}

/** Experts are measured one by one, so a stack of them goes by its largest. */
export const figureOrLargest = (figure: TensorFigure, row: Row): number | undefined =>
  figure.value(row) ?? max(row.members ?? [], figure.value);

export function describeFigure(figure: TensorFigure, row: Row): string {
  const value = figureOrLargest(figure, row);
  if (value === undefined) return '–';
  return `${figure.value(row) === undefined ? '≤ ' : ''}${NOTATIONS[figure.notation](value)}`;
}

export const figureOf = ({ title, log, values }: TensorMap): TensorFigure => ({
  key: title,
  label: title,
  logarithmic: log,
  value: ({ name }) => (Object.hasOwn(values, name) ? values[name] : undefined),
  notation: 'plain',
});

/** With each stack of experts taken apart, as jobs see them. */
export const matricesOf = ({ tensors }: Inspection): TensorSummary[] =>
  tensors.flatMap((tensor) => tensor.members ?? tensor).filter(({ shape }) => shape.length === 2);

/** With each stack of experts followed by its matrices. */
export const withMembers = (tensors: TensorSummary[]): TensorSummary[] =>
  tensors.flatMap((tensor) => [tensor, ...(tensor.members ?? [])]);

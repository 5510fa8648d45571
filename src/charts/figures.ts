/** The per-tensor figures that can colour the model map. */

import { max } from 'd3';

import type { Notation } from '../protocol/drawings';
import { product } from '../protocol/geometry';
import type { Inspection, TensorFigures, TensorSummary } from '../protocol/inspection';
import type { TensorMap } from '../protocol/pictures';
import type { TensorSaliency } from '../protocol/saliency';
import type { ExpertUsage } from '../protocol/usage';
import { formatPercent } from '../protocol/wording';
import { integer, NOTATIONS } from './numbers';

export interface Row extends TensorSummary, Partial<Omit<TensorFigures & TensorSaliency, 'name'>> {
  members?: Row[];
  isPinned?: boolean;
  /** For a routed expert: the tokens that it got, and their share of the text. */
  usage?: { tokens: number; share: number };
}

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

/** It belongs to an expert and not to one of its tensors, and takes a run of the model. */
export const USAGE: TensorFigure = {
  key: 'usage',
  label: 'Expert usage',
  value: ({ usage }) => usage?.share,
  notation: 'percent',
};

export const NEVER_USED = 'Never used';

const isUnused = ({ usage }: Row): boolean => usage?.tokens === 0;

/** Only the decoder is run, so a tower's or a draft layer's experts have no usage. */
export const isRoutedExpert = ({ place }: TensorSummary): boolean =>
  place?.expert !== undefined && !place.tower;

export function describeUsage({ usage }: Row): string | undefined {
  if (!usage) return undefined;
  return usage.tokens === 0
    ? NEVER_USED
    : `${formatPercent(usage.share)} of tokens (${integer(usage.tokens)})`;
}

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
  return withFields(tensors, ({ name }) => byName.get(name));
}

export function withUsage(rows: Row[], usage?: ExpertUsage): Row[] {
  if (!usage) return rows;
  const byLayer = new Map(
    usage.layers.map(({ layer, counts }) => [
      layer,
      counts.map((tokens) => ({ usage: { tokens, share: tokens / usage.tokens } })),
    ]),
  );
  return withFields(rows, ({ place }) =>
    place?.expert === undefined || place.tower ? undefined : byLayer.get(place.layer)?.[place.expert],
  );
}

/** Also for the members of stacks. */
function withFields(rows: Row[], fieldsOf: (row: Row) => Partial<Row> | undefined): Row[] {
  return rows.map((row) =>
    // A spread takes several times as long.
    Object.assign({}, row, fieldsOf(row), row.members && { members: withFields(row.members, fieldsOf) }),
  );
}

/** Experts are measured one by one, so a stack of them goes by its largest. */
export const figureOrLargest = (figure: TensorFigure, row: Row): number | undefined =>
  figure.value(row) ?? max(row.members ?? [], figure.value);

/** An expert that no token went to has no saliency either, and that is the reason. */
export const showsUnused = (figure: TensorFigure, row: Row): boolean =>
  isUnused(row) && (figure === USAGE || figure.value(row) === undefined);

export function describeFigure(figure: TensorFigure, row: Row): string {
  if (showsUnused(figure, row)) return NEVER_USED;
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
export const withMembers = <Tensor extends { members?: Tensor[] }>(tensors: Tensor[]): Tensor[] =>
  tensors.flatMap((tensor) => (tensor.members ? [tensor, ...tensor.members] : tensor));

const indices = new WeakMap<Row[], Map<string, Row>>();

/** A tensor, or a member of a stack. */
export function rowNamed(rows: Row[], name?: string): Row | undefined {
  const byName = indices.get(rows) ?? new Map(withMembers(rows).map((row) => [row.name, row]));
  indices.set(rows, byName);
  return name === undefined ? undefined : byName.get(name);
}

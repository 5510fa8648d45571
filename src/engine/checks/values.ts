/** What only a weight's stored numbers can show to be wrong. */

import { describeNonFinite, type NonFinite } from '../../analysis/statistics';
import type { Weight } from '../../checkpoint/checkpoint';
import { highest, lowest } from '../../formats/elements';
import { decodeBand, type Part, type QuantizedWeight } from '../../formats/quantized';
import type { Model, ModelWeight } from '../../loading/model';
import { area } from '../../protocol/geometry';
import type { Problem } from '../../protocol/inspection';
import { plural } from '../../protocol/wording';
import { bands } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';

/** No sound rounding puts this share of a block on the end codes. */
const SATURATED_FROM = 0.75;
/** A rotated outlier does so to a block here and there, which is no fault. */
const RARELY = 1e-3;
const FEWEST_LEVELS = 8;
const SMALLEST_BLOCK = 16;
/** Weights centre on zero, so their codes centre on the zero points, to well within this. */
const OFF_BY_ONE_FROM = 0.6;

export function nonFiniteProblem({ name, entries }: Weight, found: NonFinite): Problem {
  const message = `${name} in ${entries[0]?.file} holds ${describeNonFinite(found)}. If its SHA-256 differs from its source's, download it again. If not, they arose in training or in a conversion to F16, so use another checkpoint.`;
  return { severity: 'error', message, tensor: name, at: found.first };
}

export async function codeProblems(
  model: Model,
  weight: ModelWeight,
  quantized: QuantizedWeight,
  signal: AbortSignal,
): Promise<Problem[]> {
  const [part, ...others] = quantized.parts;
  if (!part || others.length > 0) return [];
  return [
    ...(model.layout === 'gptq' ? scoped(() => zeroPointProblems(weight, part)) : []),
    ...(await blockProblems(weight, quantized, part, signal)),
  ];
}

function zeroPointProblems({ name, entries }: ModelWeight, { codes, zeros, format }: Part): Problem[] {
  const meanOf = (values: Tensor): number => values.reduce('sum') / area(values.shape);
  const shift = zeros ? meanOf(codes.decode(format.element.values)) - meanOf(zeros) : 0;
  const label =
    shift > 0 ? '"gptq", though the config says "gptq_v2"' : '"gptq_v2", though the config says "gptq"';
  const message = `The zero points of ${name} in ${entries[0]?.file} are off by one, so every weight is shifted by a step. They are stored as ${label}. Change "checkpoint_format".`;
  return Math.abs(shift) > OFF_BY_ONE_FROM
    ? [{ severity: 'error', message, tensor: name, at: { row: 0, column: 0 } }]
    : [];
}

async function blockProblems(
  { name }: ModelWeight,
  quantized: QuantizedWeight,
  { format: { block, element }, scales }: Part,
  signal: AbortSignal,
): Promise<Problem[]> {
  const size = Math.min(block.rows, quantized.shape.rows) * Math.min(block.columns, quantized.shape.columns);
  const canSaturate =
    element.levels.length >= FEWEST_LEVELS && size >= SMALLEST_BLOCK && !element.name.startsWith('iq');
  const findings = [
    { count: 0, what: 'dead', meaning: 'every weight in them is zero' },
    { count: 0, what: 'saturated', meaning: 'most of their weights are clipped to the end codes' },
  ].map((finding): typeof finding & Pick<Problem, 'at'> => finding);
  if (block.rows === Infinity) return [];

  // One tensor holds both facts: 0 for a zero, 1 for any other value, and a large mark for an end code.
  const mark = 2 * size;
  const ends = element.values.map((value) =>
    canSaturate && (value === lowest(element) || value === highest(element)) ? mark : 1,
  );
  const marks = quantized.map((band) =>
    decodeBand(band).equals(0).equals(0).multiply(band.codes.decode(ends)),
  );
  for await (const { band, rows } of bands(marks, { signal, multipleOf: block.rows })) {
    scoped(() => {
      const sums = band.pool(block, 'sum');
      [sums.equals(0), sums.min(SATURATED_FROM * size * mark).equals(SATURATED_FROM * size * mark)].forEach(
        (flags, index) => {
          const [finding, count] = [findings[index], flags.reduce('sum')];
          if (!finding || count === 0) return;
          const first = flags.toArray().indexOf(1);
          finding.count += count;
          finding.at ??= {
            row: rows.start + Math.floor(first / sums.shape.columns) * block.rows,
            column: (first % sums.shape.columns) * Math.min(block.columns, band.shape.columns),
          };
        },
      );
    });
  }
  return findings.flatMap(({ count, what, meaning, at }): Problem[] =>
    at && (what === 'dead' || count > RARELY * area(scales.shape))
      ? [
          {
            severity: 'warning',
            tensor: name,
            at,
            message: `${name} has ${plural(count, `${what} block`)} of ${area(scales.shape).toLocaleString('en-US')}, the first at row ${at.row}, column ${at.column}: ${meaning}. If the original differs there, quantize it again.`,
          },
        ]
      : [],
  );
}

/** Runtimes fuse these weights, and keep one global scale for all. */
export function fusedScaleProblems(globalScales: ReadonlyMap<ModelWeight, number>): Problem[] {
  const firsts = new Map<string, [string, number]>();
  return [...globalScales].flatMap(([{ name, role }, scale]): Problem[] => {
    const [first, expected] = firsts.get(role?.fusedSet ?? name) ?? [name, scale];
    firsts.set(role?.fusedSet ?? name, [first, expected]);
    const message = `${name} has the global scale ${scale.toPrecision(4)} and ${first} has ${expected.toPrecision(4)}. Runtimes that fuse them keep only one. Quantize the model again.`;
    return scale === expected ? [] : [{ severity: 'warning', message, tensor: name }];
  });
}

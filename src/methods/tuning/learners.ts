/** Rounded weights that go on learning: each part's numbers follow from some variables. */

import { fromBasis, inputsToBasis, toBasis } from '../../formats/basis';
import { type Element, highest, lowest } from '../../formats/elements';
import type { Format } from '../../formats/format';
import { type Part, QuantizedWeight, type Scales, scalingOf } from '../../formats/quantized';
import { ones } from '../../tensor/algebra';
import { allRows } from '../../tensor/matrix';
import { recordJointly } from '../../tensor/tape';
import type { Scaling, Tensor } from '../../tensor/tensor';
import type { Method } from '../stages';
import type { Variables } from './descent';
import type { Student } from './student';

export type PartVariables = Partial<Record<string, Tensor>>;

/** One part, and the weights that it should stand for, laid out as it is. */
export interface Piece {
  part: Part;
  weights: () => Tensor;
}

/** Its functions are called within a scope. */
export interface Learner {
  /** A part with no variables stays as it is. */
  start: (piece: Piece) => PartVariables;
  /** `pull` takes the gradient at the part's values to the variables. `isFinal` asks for numbers that can be stored. */
  apply: (
    piece: Piece,
    fields: PartVariables,
    isFinal: boolean,
  ) => { numbers: Partial<Part>; pull: (gradient: Tensor) => PartVariables };
}

type Parameters = ReadonlyMap<string, Tensor>;

/** Whether its stages round towards other values than the weights' own. */
export const movesWeights = ({ target, rounding }: Method): boolean => !!(target ?? rounding.needs);

/** The variables of a part are named `WEIGHT PART FIELD`. */
export class Learning {
  private readonly fields = new Map<string, string[]>();

  constructor(
    private readonly results: ReadonlyMap<string, QuantizedWeight | Tensor>,
    private readonly learner: Learner,
    private readonly method: Method,
  ) {}

  /** Call these within a scope, with a segment's parameters before rounding. */
  start(parameters: Parameters): Map<string, Tensor> {
    const entries = this.within(parameters).flatMap(({ name, pieces }) =>
      pieces.flatMap((piece, index) => {
        const fields = Object.entries(this.learner.start(piece)).flatMap(([field, value]) =>
          value ? [[field, value] as const] : [],
        );
        this.fields.set(
          `${name} ${index}`,
          fields.map(([field]) => field),
        );
        return fields.map(([field, value]) => [`${name} ${index} ${field}`, value] as const);
      }),
    );
    return new Map(entries);
  }

  readonly derive: Student['derive'] = (parameters, variables) =>
    new Map(
      this.applied(parameters, variables, false).map(({ name, result, pulls, own }) => {
        const values = fromBasis(result.decode(allRows(result.shape)), result.basis);
        const pullAll = (gradient: Tensor, give: (input: Tensor, gradient: Tensor) => void): void => {
          const arranged = result.arrange(inputsToBasis(gradient, result.basis));
          result.parts.forEach(({ region }, index) => {
            for (const [field, slope] of Object.entries(pulls[index]?.(arranged.slice(region)) ?? {})) {
              const variable = own[index]?.[field];
              if (variable && slope) give(variable, slope);
            }
          });
        };
        return [
          name,
          recordJointly(
            values,
            own.flatMap((fields) => Object.values(fields).filter((value) => !!value)),
            pullAll,
          ),
        ];
      }),
    );

  /** The results that these variables come to. */
  finalize(parameters: Parameters, variables: Variables): Map<string, QuantizedWeight> {
    return new Map(
      this.applied(parameters, variables, true).map(({ name, result }) => [name, result.share()]),
    );
  }

  private applied(
    parameters: Parameters,
    variables: Variables,
    isFinal: boolean,
  ): {
    name: string;
    result: QuantizedWeight;
    own: PartVariables[];
    pulls: (((gradient: Tensor) => PartVariables) | undefined)[];
  }[] {
    return this.within(parameters).map(({ name, result: { shape, inputTransform, extras }, pieces }) => {
      const own = pieces.map((_, index): PartVariables =>
        Object.fromEntries(
          this.fields
            .get(`${name} ${index}`)
            ?.map((field) => [field, variables.get(`${name} ${index} ${field}`)]) ?? [],
        ),
      );
      const made = pieces.map((piece, index) =>
        Object.keys(own[index] ?? {}).length > 0
          ? this.learner.apply(piece, own[index] ?? {}, isFinal)
          : undefined,
      );
      const parts = pieces.map(({ part }, index) => ({ ...part, ...made[index]?.numbers }));
      return {
        name,
        own,
        result: new QuantizedWeight(shape, parts, inputTransform, extras),
        pulls: made.map((piece) => piece?.pull),
      };
    });
  }

  /** Where other stages have moved the weights on purpose, learning goes on from their result. */
  private within(parameters: Parameters): { name: string; result: QuantizedWeight; pieces: Piece[] }[] {
    const wereMoved = movesWeights(this.method);
    return [...parameters].flatMap(([name, value]) => {
      const result = this.results.get(name);
      if (!(result instanceof QuantizedWeight)) return [];
      let arranged: Tensor | undefined;
      const arrange = (): Tensor => {
        const [turned, residual] = [
          wereMoved ? result.decode(allRows(result.shape)) : toBasis(value, result.basis),
          result.decodeResidual(allRows(result.shape)),
        ];
        return result.arrange(residual ? turned.subtract(residual) : turned);
      };
      return {
        name,
        result,
        pieces: result.parts.map((part) => ({
          part,
          weights: () => (arranged ??= arrange()).slice(part.region),
        })),
      };
    });
  }
}

/** Bands that are kept in floats, or whose codes are not on a grid of their own, have nothing to learn. */
export const canLearn = ({ format }: Part): boolean =>
  format.scaling !== 'none' && !format.rate && !format.lattice;

/**
 * Rounds under some scales, with gradients straight through. `nudge` is added to each scaled weight.
 * `isInside` is one where a weight is not clipped, and `byScale` is the slope of its value by its scale.
 */
export function roundWithSlopes(
  weights: Tensor,
  format: Format,
  scales: Scales,
  nudge?: Tensor,
): { codes: Tensor; scaling: Scaling; isInside: () => Tensor; byScale: (isInside: Tensor) => Tensor } {
  const [scaling, { element }] = [scalingOf(format, scales, allRows(weights.shape)), format];
  const scaled = (scaling.offsets ? weights.subtract(scaling.offsets, scaling) : weights).divide(
    scaling.scales.atLeast(1e-30),
    scaling,
  );
  const shifted = scaling.zeros ? scaled.add(scaling.zeros, scaling) : scaled;
  const places = nudge ? shifted.add(nudge) : shifted;
  const [codes, margin] = [places.encode(element.grid), stepOf(element) / 2];
  return {
    codes,
    scaling,
    isInside: () =>
      places
        .max(lowest(element) - margin)
        .min(highest(element) + margin)
        .equals(places),
    byScale: (isInside) =>
      codes
        .decode(element.values, { ...scaling, scales: ones(scaling.scales.shape), offsets: undefined })
        .subtract(scaled.multiply(isInside)),
  };
}

/** The mean distance between levels. The papers nudge floats as they do integers. */
export const stepOf = (element: Element): number =>
  element.family === 'float' ? 1 : (highest(element) - lowest(element)) / (element.levels.length - 1);

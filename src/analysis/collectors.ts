/**
 * What a backward pass can add up. X is a weight's input, [tokens, columns], and G the gradient at its output,
 * [tokens, rows], both of one sequence. Everything here is called within a scope.
 */

import { range } from 'd3-array';

import { type Architecture, layerModules } from '../model/architecture';
import type { Module } from '../model/modules';
import type { Sequence } from '../model/stream';
import { matmul, OVER_ROWS, scatterRows, stackRows } from '../tensor/algebra';
import type { Sums } from '../tensor/sums';
import { COLUMN, ROW, type Tensor } from '../tensor/tensor';

export type OfProduct = (sums: Sums, weight: string, x: Tensor, gradient: Tensor) => void;

/** The gradients at the rows that one sequence read from a table. */
export interface Lookup {
  ids: Sequence;
  gradient: Tensor;
}

export interface Collector {
  /** For the products in the layers, and for the head's and the embedding's. */
  inLayers: OfProduct;
  atEnds?: OfProduct;
  ofLookups?: (sums: Sums, table: Module, lookups: Lookup[]) => void;
  /** Those of some layers that it takes, if not all. */
  modulesOf?: (architecture: Pick<Architecture, 'layers'>) => Module[];
  /** Whether its sums for a whole model can stay in memory. */
  isSmall?: boolean;
}

/** `lookups` is the part of the total that comes from reading a table by rows, as one number. */
export const sumNames = (weight: string): Record<'rows' | 'columns' | 'lookups', string> => ({
  rows: `${weight} rows`,
  columns: `${weight} columns`,
  lookups: `${weight} lookups`,
});

/** Outputs are taken in slices of so many, since the whole matrix would be larger than the weight. */
export const OUTPUT_SLICE = 1024;

export const sliceName = (weight: string, slice: number): string => `${weight} outputs ${slice}`;

/** Those whose outputs are weighed. An expert sees too few tokens, and the head has too many rows. */
export const weighedModules = ({ layers }: Pick<Architecture, 'layers'>): Module[] =>
  layers.flatMap(layerModules).filter(({ kind, expert }) => kind === 'linear' && expert === undefined);

/** term(G)ᵀ term(X), which has the shape of the weight. */
function elementwise(term: (factor: Tensor) => Tensor): Collector {
  const ofProduct: OfProduct = (sums, weight, x, gradient) => sums.addMatmul(weight, term(gradient), term(x));
  return {
    inLayers: ofProduct,
    atEnds: ofProduct,
    ofLookups(sums, { weight, shape }, lookups) {
      const rows = Uint32Array.from(lookups.flatMap(({ ids }) => [...ids]));
      const terms = term(stackRows(lookups.map(({ gradient }) => gradient)));
      sums.add(weight, scatterRows(terms, rows, shape.rows));
    },
  };
}

/** The sums of (G²)ᵀ X² over each row and each column need no such product. */
const sumsByPosition: OfProduct = (sums, weight, x, gradient) => {
  const ofOutputs = gradient.map('square');
  const ofInputs = x.map('square');
  const names = sumNames(weight);
  sums.add(names.rows, ofOutputs.multiply(ofInputs.pool(ROW, 'sum')).pool(COLUMN, 'sum'));
  sums.add(names.columns, ofInputs.multiply(ofOutputs.pool(ROW, 'sum')).pool(COLUMN, 'sum'));
};

/** Those of (Gᵀ X)². One error meets every position, and attention adds up what it does to each. */
const sumsBySequence: OfProduct = (sums, weight, x, gradient) => {
  const squares = matmul(gradient, x, OVER_ROWS).map('square');
  const names = sumNames(weight);
  sums.add(names.rows, squares.pool(ROW, 'sum').transpose());
  sums.add(names.columns, squares.pool(COLUMN, 'sum'));
};

/** No attention follows the head, so for it the two are the same on average. */
const fisherSums = (inLayers: OfProduct): Collector => ({
  inLayers,
  atEnds: sumsByPosition,
  isSmall: true,
  ofLookups(sums, { weight, shape }, lookups) {
    const names = sumNames(weight);
    for (const { ids, gradient } of lookups) {
      const terms = gradient.map('square');
      sums.add(names.rows, scatterRows(terms.pool(ROW, 'sum'), ids, shape.rows).transpose());
      sums.add(names.columns, terms.pool(COLUMN, 'sum'));
      sums.add(names.lookups, terms.pool(COLUMN, 'sum').pool(ROW, 'sum'));
    }
  },
});

/** The blocks on the diagonal of Gᵀ G. */
const outputFisher: Collector = {
  modulesOf: weighedModules,
  inLayers(sums, weight, _, gradient) {
    // A few tokens have huge gradients, so each counts by its norm and not by the square of it.
    const tempered = gradient.divide(gradient.pool(ROW, 'norm').map('sqrt')).finiteOr(0);
    const { columns } = gradient.shape;
    range(0, columns, OUTPUT_SLICE).forEach((start, slice) =>
      sums.addGram(
        sliceName(weight, slice),
        tempered.sliceColumns({ start, end: Math.min(columns, start + OUTPUT_SLICE) }),
      ),
    );
  },
};

export const COLLECTORS = {
  gradient: elementwise((factor) => factor),
  fisher: elementwise((factor) => factor.map('square')),
  'fisher-sums': fisherSums(sumsByPosition),
  'sequence-fisher-sums': fisherSums(sumsBySequence),
  'output-fisher': outputFisher,
};

export type Quantity = keyof typeof COLLECTORS;

/** An importance matrix of llama.cpp. Each weight gets the mean square of its input channels, a row per expert. */

import { badInput } from '../../../protocol/errors';
import { product } from '../../../protocol/geometry';
import { scoped } from '../../../tensor/scope';
import { entryValues } from '../../containers/entry';
import { eachEnding, type LayoutReader } from '../layout';

export const imatrixReader: LayoutReader = {
  name: 'imatrix',
  recognizes: ({ containers }) =>
    containers[0]?.kind === 'imatrix' || containers[0]?.values?.get('general.type')?.decode() === 'imatrix',
  findWeights: (store) =>
    eachEnding(store, /\.in_sum2$/, (name, sums) => {
      const counts = store.entries.get(`${name}.counts`);
      if (!counts)
        throw badInput(`${store.path}: ${name}.counts is missing. Make the file anew with llama-imatrix.`);
      const [totals, tokens] = [
        entryValues(sums),
        entryValues({ ...counts, dimensions: [product(counts.dimensions), 1] }),
      ];
      const { shape } = totals;
      if (sums.dtype !== 'F32' || !['F32', 'I32'].includes(counts.dtype) || tokens.shape.rows !== shape.rows)
        throw badInput(
          `${store.path}: ${counts.name} does not count the tokens of each row of sums. Make the file anew with llama-imatrix.`,
        );
      return {
        kind: 'dense',
        name,
        dtype: 'F32',
        shape,
        dimensions: [shape.rows, shape.columns],
        entries: [sums, counts],
        values: {
          shape,
          async read(rows) {
            using sum = await totals.read(rows);
            using count = await tokens.read(rows);
            return scoped(() => sum.divide(count.max(1)));
          },
        },
      };
    }),
};

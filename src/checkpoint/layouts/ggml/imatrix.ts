/** An importance matrix of llama.cpp. Each weight gets the mean square of its input channels, a row per expert. */

import { product } from '../../../protocol/geometry';
import { scoped } from '../../../tensor/scope';
import { entryValues } from '../../containers/entry';
import { eachEnding, entryNamed, type LayoutReader, unreadable } from '../layout';

export const imatrixReader: LayoutReader = {
  name: 'imatrix',
  recognizes: ({ containers }) => containers[0]?.values?.get('general.type')?.decode() === 'imatrix',
  findWeights: (store) =>
    eachEnding(store, /\.in_sum2$/, (name, sums) => {
      const counts = entryNamed(store, `${name}.counts`);
      const [totals, tokens] = [
        entryValues(sums),
        entryValues({ ...counts, dimensions: [product(counts.dimensions), 1] }),
      ];
      const { shape } = totals;
      if (sums.dtype !== 'F32' || counts.dtype !== 'F32' || tokens.shape.rows !== shape.rows)
        throw unreadable(store, counts.name, 'does not count the tokens of each row of sums');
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
